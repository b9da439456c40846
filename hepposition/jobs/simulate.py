"""The job `simulate`: events streamed into an ntuple."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial

from hepposition import io
from hepposition.chain.executor import Executor, local_threads
from hepposition.chain.simulation import ranges, run_range, simulator_for
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.findings import collect
from hepposition.io.formats.ntuple.writer import compressed_ahead
from hepposition.io.root.baskets import Basket
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written


def simulate(
    setup: Setup,
    events: int,
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Written:
    """Simulate events, and stream them with their truth, set-up and seed into an ntuple.

    Parameters
    ----------
    setup
        What to simulate.
    events
        The number of events.
    output
        The ROOT file to write. Positions in it are in µm, and charges in the read-out's unit.
    seed
        The same seed gives the same events, with any executor.
    overwrite
        Replace an `output` that exists.
    executor
        Where the chunks are simulated.

    Returns
    -------
    Written
        The file's path and the number of events, with the number of `hits` among its `details`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     simulate(Setup.load("toy"), 100, f"{folder}/run.root", seed=1).events
    100
    """
    inputs = Inputs(setup=setup)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        chunks, hits = ranges(setup, events, seed), 0
        run = partial(run_range, simulator_for(setup), seed, False)
        executor = executor or Executor()
        work = partial(_simulated, run, local_threads(executor) > 1)
        with io.NtupleWriter(path, setup, seed=seed) as writer:
            for chunk, ahead in executor.map(work, chunks, "simulate"):
                writer.write(chunk, ahead=ahead)
                hits += len(Flat(chunk.hits))
    details = {"hits": hits, "simulated": True, "setup": setup.name, "seed": seed}
    return Written(
        output=os.fspath(output), events=int(events), details=details, findings=tuple(findings)
    )


def _simulated(
    run: Callable[[tuple[int, int]], Events], compress: bool, numbers: tuple[int, int]
) -> tuple[Events, list[Basket]]:
    """Simulate a chunk, and compress it too if the one thread that writes would lag behind."""
    events = run(numbers)
    return events, compressed_ahead(events) if compress else []
