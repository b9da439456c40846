"""Compilation of numba kernels, with the same options for all."""

from __future__ import annotations

import inspect
import logging
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
_first_use = threading.Lock()
# The short cuts in this file use numba's private names, and no other file does. With a later
# version than this one, only numba's documented interface is used, which is slower.
NEWEST_KNOWN = (0, 68)
_IS_KNOWN = numba.version_info.short <= NEWEST_KNOWN and not numba.config.DISABLE_JIT


def _options(*, allocates: bool, from_python: bool) -> dict[str, Any]:
    """Return numba's options for a function. The private ones only leave out unneeded code."""
    options: dict[str, Any] = {"error_model": "numpy"}
    if _IS_KNOWN:
        options["_nrt"] = allocates
        options["no_cfunc_wrapper"] = True
        options["no_cpython_wrapper"] = not from_python
    return options


def kernel(*, allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Return a `numba.njit` decorator that releases the GIL and caches on disk.

    From a read-only install numba caches in the user's cache folder. Where that is read-only
    too, the kernel is compiled in each run. A kernel that `allocates` no array needs no reference
    counts, which cost more than the arithmetic in a small function that takes many arrays.
    """
    options = {"nogil": True, **_options(allocates=allocates, from_python=True), **options}

    def compile_lazily(function: Function) -> Function:
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            _announcer.is_cached = False
            return cast(Function, numba.njit(**options)(function))
        if _IS_KNOWN:
            _load_quickly(compiled)
        elif not numba.config.DISABLE_JIT:
            _remove_outdated(Path(compiled.stats.cache_path), Path(inspect.getfile(function)))
        return cast(Function, compiled)

    return compile_lazily


def helper(**options: Any) -> Callable[[Function], Function]:
    """Return a decorator for a function that only kernels call, and that is cached within them.

    It allocates no array, and compiles quicker than a `kernel`, as it takes no Python objects.
    """
    options = {**_options(allocates=False, from_python=False), **options}

    def compile_once(function: Function) -> Function:
        compiled = numba.njit(**options)(function)
        if _IS_KNOWN:
            # numba would compile it again for each constant that it is called with.
            template_of = compiled.get_call_template
            compiled.get_call_template = lambda given, named: template_of(
                tuple(map(numba.types.unliteral, given)), named
            )
        return cast(Function, compiled)

    return compile_once


def checksum(*files: str | Path) -> int:
    """Return a number for a kernel's default argument, if it calls functions of these files.

    numba checks its cache against a kernel's own file alone, but a default is part of the key.
    """
    return sum(zlib.crc32(Path(file).read_bytes()) for file in files)


def _remove_outdated(cache: Path, source: Path) -> None:
    """Delete the cache's index files that are older than their source file.

    pip leaves those of an earlier release behind. numba unpickles an index before it looks at its
    date, and fails if it names a class that has since been renamed.
    """
    for index in cache.glob(f"{source.stem}.*.nbi"):
        with suppress(OSError):
            if index.stat().st_mtime < source.stat().st_mtime:
                index.unlink()


def _load_quickly(compiled: Any) -> None:
    """Let a kernel come from the cache without what only the compiler needs.

    numba would first import all that it can compile, SciPy's BLAS and other packages' extensions,
    which takes as long as importing uproot. Its compiler still does so when it has work.
    A cache that cannot be read is emptied, so that the kernel is compiled again.
    """
    cache = compiled._cache

    def load_overload(signature: Any, context: Any) -> Any:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        try:
            with cache._guard_against_spurious_io_errors():
                return cache._load_overload(signature, context)
        except Exception:
            # Unpickling can raise any error, as when an earlier release's class has been renamed.
            try:
                cache.flush()
            except OSError:
                cache.disable()
            return None

    cache.load_overload = load_overload
    compiled._compilation_chain_init_hook = lambda: None


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs once that kernels are being compiled. Unless told otherwise, Python prints that."""

    is_cached = True
    has_spoken = False

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if self.has_spoken or not module.startswith("hepposition."):
            return
        self.has_spoken = True
        later = "Later runs reuse them."
        if not self.is_cached:
            later = "To do this only once, set NUMBA_CACHE_DIR to a folder that can be written."
        logging.getLogger("hepposition").warning(
            "hepposition is compiling its kernels, which can take a minute. %s", later
        )

    def on_end(self, compiling: Any) -> None:
        return


_announcer = _Announcer()
event.register("numba:compile", _announcer)


@kernel()
def _nothing() -> None:
    return


def prepare_for_threads() -> None:
    """Initialise numba before threads start, as its first compilation is not thread-safe."""
    # With `_load_quickly` it does all that under its own lock.
    if not (_IS_KNOWN and _announcer.is_cached):
        with _first_use:
            _nothing()
