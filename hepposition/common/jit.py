"""Compilation of numba kernels, with the same options for all."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_first_use = threading.Lock()


def kernel(*, allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """Return a `numba.njit` decorator that releases the GIL and caches on disk.

    From a read-only install numba caches in the user's cache folder. Where that is read-only
    too, the kernel is compiled in each run. A kernel that `allocates` no array needs no reference
    counts, which cost more than the arithmetic in a small function that takes many arrays.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates, **options}

    def compile_lazily(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily


@kernel()
def _nothing() -> None:
    return


def prepare_for_threads() -> None:
    """Initialise numba before threads start, as its first compilation is not thread-safe."""
    with _first_use:
        _nothing()
