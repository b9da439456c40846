"""Where chunks are processed: this machine's cores, or a Dask cluster."""

from __future__ import annotations

import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from hepposition.common.jit import prepare_for_threads
from hepposition.errors import InputError
from hepposition.findings import collect, record

Item = TypeVar("Item")
Result = TypeVar("Result")

# While a result is awaited, the scheduler is asked so often whether it has workers, in seconds.
_POLL_SECONDS = 2.0
# A scheduler that is given by its address may be without a worker for so many seconds.
_PATIENCE_SECONDS = 600.0


class _Pool(NamedTuple):
    """How to submit a task, how many tasks to keep running, and how to wait for a future."""

    submit: Callable[[Callable[[], Any]], Any]
    slots: Callable[[], int]
    result: Callable[[Any], Any]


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
            result, findings = pool.result(waiting.popleft())
            record(*findings)
            return cast(Result, result)

        with self._pool() as pool:
            try:
                for item in items:
                    waiting.append(pool.submit(_Task(function, item)))
                    while len(waiting) > pool.slots():
                        yield next_result()
                while waiting:
                    yield next_result()
            finally:
                for future in waiting:
                    future.cancel()

    @contextmanager
    def _pool(self) -> Iterator[_Pool]:
        """Give the local threads, or the scheduler's workers."""
        if self.scheduler is None:
            prepare_for_threads()
            with ThreadPoolExecutor(local_threads(self)) as threads:
                yield _Pool(threads.submit, lambda: local_threads(self) + 1, Future.result)
            return
        # A user's own client may belong to a batch system, whose workers can take hours to come.
        patience = _PATIENCE_SECONDS if isinstance(self.scheduler, str) else math.inf
        with _client(self.scheduler) as client:
            yield _Pool(
                lambda task: client.submit(task, pure=False),
                lambda: 2 * max(1, sum(client.nthreads().values())),
                partial(_awaited, client, patience),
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


def _awaited(client: Any, patience: float, future: Any) -> Any:
    """Return the result of a Dask future, and say so whenever there is no worker to compute it."""
    alone_since = None
    while not future.done():
        with suppress(TimeoutError):
            return future.result(timeout=_POLL_SECONDS)
        if client.nthreads():
            alone_since = None
            continue
        address = client.scheduler.address
        if alone_since is None:
            alone_since = time.monotonic()
            logging.getLogger("hepposition").warning(
                "The scheduler has no worker, so the job waits for one. Start `dask worker %s`, or "
                "stop the job with Ctrl-C.",
                address,
            )
        if time.monotonic() - alone_since >= patience:
            raise InputError(f"{address}: no worker has come. Start `dask worker {address}`.")
    return future.result()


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
            yield client
        except distributed.KilledWorker as error:
            raise InputError(f"{scheduler}: {error} Give the workers more memory.") from None
