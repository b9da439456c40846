"""Refuses a private name that one package takes from another: `python checks/private_names.py`.

A package is a folder directly below `hepposition`, or a script outside it. A private module or
name must not be imported from another package, and a private attribute must be defined in the
package that uses it.
"""

import ast
import sys
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPTS = ("analysis", "benchmarks", "checks", "docs", "testbeam")
# Python's named tuples have these as public members.
NOT_PRIVATE = {"_asdict", "_fields", "_make", "_replace"}
# `common/jit.py` uses these of numba, and only with the versions that are known to have them.
OF_NUMBA = {"_cache", "_guard_against_spurious_io_errors", "_load_overload"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_PRIVATE


def package_of(parts):
    """The package of a module's dotted name. The modules at the top belong together."""
    inner = parts[0] == "hepposition" and len(parts) > 1 and (ROOT / parts[0] / parts[1]).is_dir()
    return ".".join(parts[: 1 + inner])


def definitions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def breaches(tree, package, defined):
    """The line and name of each private thing that `tree` takes from outside its package."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = [node.module] if getattr(node, "module", None) else []
            for parts in (".".join([*module, alias.name]).split(".") for alias in node.names):
                ours = parts[0] == "hepposition"
                if ours and any(map(is_private, parts)) and package_of(parts) != package:
                    yield node.lineno, ".".join(parts)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            own = ast.unparse(node.value) in ("self", "cls", "super()")
            if not own and node.attr not in defined:
                yield node.lineno, ast.unparse(node)


def main():
    trees, defined = {}, defaultdict(set)
    for file in sorted(f for top in ("hepposition", *SCRIPTS) for f in (ROOT / top).rglob("*.py")):
        name = file.relative_to(ROOT)
        package, tree = package_of(name.parts), ast.parse(file.read_text("utf-8"))
        trees[name] = package, tree
        defined[package].update(definitions(tree))
    allowed = {Path("hepposition/common/jit.py"): OF_NUMBA}
    return "\n".join(
        f"{name}:{line}: {private} is private to another package."
        for name, (package, tree) in trees.items()
        for line, private in breaches(tree, package, defined[package] | allowed.get(name, set()))
    )


if __name__ == "__main__":
    sys.exit(main() or 0)
