"""Where chunks are processed: this machine's cores, or a Dask cluster."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from hepposition.common.jit import prepare_for_threads
from hepposition.errors import InputError
from hepposition.findings import collect, record

Item = TypeVar("Item")
Result = TypeVar("Result")
Submit = Callable[[Callable[[], Any]], Any]


@dataclass(frozen=True)
class Executor:
    """Where a job runs. Its result does not depend on this.

    Parameters
    ----------
    workers
        Local threads; by default one for each core.
    scheduler
        A Dask scheduler's address, or a `distributed.Client`. Its workers read the input
        themselves, so they need the same paths and the same hepposition.
    progress
        Called with a step's name, its finished chunks and all its chunks.

    Examples
    --------
    >>> import hepposition as hp
    >>> len(hp.simulate(hp.Setup.load("toy"), 100, seed=1, executor=Executor(workers=2)))
    100
    """

    workers: int | None = None
    scheduler: Any = None
    progress: Callable[[str, int, int], None] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"A job needs at least one worker, not {self.workers}.")

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], step: str
    ) -> Iterator[Result]:
        """Apply a function to each item on the workers, holding few results in memory.

        Parameters
        ----------
        function
            Takes one item. The findings that it records reach the caller.
        items
            What to process.
        step
            The name that `progress` is given.

        Returns
        -------
        iterator
            The results, in the order of the items.

        Examples
        --------
        >>> list(Executor(workers=2).map(abs, [-1, 2, -3], "magnitudes"))
        [1, 2, 3]
        """
        _keep_freed_memory()
        report = self.progress or (lambda *_: None)
        report(step, 0, len(items))
        for done, result in enumerate(self._results(function, items), 1):
            report(step, done, len(items))
            yield result

    def _results(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        if self.scheduler is None and min(local_threads(self), len(items)) <= 1:
            yield from map(function, items)
            return
        waiting: deque[Any] = deque()

        def next_result() -> Result:
            result, findings = waiting.popleft().result()
            record(*findings)
            return cast(Result, result)

        with self._pool() as (submit, slots):
            try:
                for item in items:
                    waiting.append(submit(_Task(function, item)))
                    while len(waiting) > slots():
                        yield next_result()
                while waiting:
                    yield next_result()
            finally:
                for future in waiting:
                    future.cancel()

    @contextmanager
    def _pool(self) -> Iterator[tuple[Submit, Callable[[], int]]]:
        """Give a function that submits a task, and one for the number of tasks to keep running."""
        if self.scheduler is None:
            prepare_for_threads()
            with ThreadPoolExecutor(local_threads(self)) as threads:
                yield threads.submit, lambda: local_threads(self) + 1
            return
        with _client(self.scheduler) as client:
            yield (
                lambda task: client.submit(task, pure=False),
                lambda: 2 * max(1, sum(client.nthreads().values())),
            )


@cache
def _keep_freed_memory() -> None:
    """Have the allocator keep one chunk's memory for the next, as fresh pages are slow to get.

    glibc does so for blocks up to the size of the largest that was freed, within 32 MB.
    """
    np.empty(31 * 2**20, np.uint8)


def local_threads(executor: Executor) -> int:
    """Return the number of threads on which an executor works here; 0 with a scheduler."""
    if executor.scheduler is not None:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return executor.workers or cores or 1


@dataclass(frozen=True)
class _Task:
    """A call on a thread or worker, which returns its findings beside its result.

    Dask does not look into it, and so does not rebuild the dataclasses among its arguments.
    """

    function: Callable[[Any], Any]
    item: Any

    def __call__(self) -> Any:
        prepare_for_threads()
        with collect(mute=True) as findings:
            return self.function(self.item), findings


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install hepposition with the extra [dask]."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{scheduler}: no Dask scheduler answers ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=600)
            yield client
        except distributed.KilledWorker as error:
            raise InputError(f"{scheduler}: {error} Give the workers more memory.") from None
        except TimeoutError:
            raise InputError(
                f"{scheduler}: no worker has come. Start `dask worker {scheduler}`."
            ) from None
