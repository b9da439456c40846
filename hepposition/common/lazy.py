"""Packages whose names are imported at their first use, each with only what it needs."""

from __future__ import annotations

import ast
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any


class _Package(ModuleType):
    _homes: dict[str, str]

    def __getattr__(self, name: str) -> Any:
        if name not in self._homes:
            raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")
        home = self._homes[name]
        is_module = home == self.__name__
        found = import_module(f"{home}.{name}") if is_module else getattr(import_module(home), name)
        return vars(self).setdefault(name, found)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `jobs.simulate` would hide the function of that name.
        if not (name in self._homes and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*self.__all__, *(name for name in vars(self) if name.startswith("__"))})


def import_on_use(package: str, listing: str = "__init__.py") -> list[str]:
    """Give a package the names that one of its files imports from ours, and return them.

    That file's imports are read and not run. So type checkers and editors see the same list.
    """
    module = sys.modules[package]
    tree = ast.parse(Path(module.__path__[0], listing).read_bytes())
    vars(module)["_homes"] = homes = {
        alias.name: node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module
        if node.module.startswith("hepposition") and node.module != __name__
        for alias in node.names
    }
    module.__class__ = _Package
    return sorted(homes)
