"""The job `convert`: the hits of any format written into our ntuple."""

from __future__ import annotations

import os
from collections import Counter
from functools import partial

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.reading import setup_for
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written
from hepposition.reconstruction.clustering.clusters import warn_of_dropped


def convert(
    files: Names,
    output: Name,
    setup: Setup | None = None,
    *,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Written:
    """Write the hits of files in any format into an ntuple, which is quicker to read than text.

    Parameters
    ----------
    files
        Paths, globs or URLs.
    output
        The ROOT file to write.
    setup
        Describes the files, unless they carry a set-up. It is stored in the output.
    overwrite
        Replace an existing output.
    executor
        Where the parts are read; by default on all cores.

    Returns
    -------
    Written
        The numbers of events and hits, and what the reader dropped.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = hp.jobs.simulate(hp.Setup.load("toy"), 100, f"{folder}/run.root", seed=1)
    ...     hp.jobs.convert(f"{folder}/run.root", f"{folder}/copy.root").events
    100
    """
    names, events, hits, dropped = io.expand(files), 0, 0, Counter[str]()
    inputs = Inputs(names, setup)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        setup = setup_for(names, setup)
        parts = io.plan(names, setup)
        with io.NtupleWriter(path, setup, seed=io.stored_seed(names)) as writer:
            for chunk in (executor or Executor()).map(
                partial(io.read_part, setup=setup), parts, "convert"
            ):
                writer.write(chunk)
                events, hits = events + len(chunk), hits + len(Flat(chunk.hits))
                dropped.update(chunk.dropped)
        warn_of_dropped(dropped, hits)
    details = {"hits": hits, "dropped": dict(dropped)}
    return Written(
        output=os.fspath(output), events=events, details=details, findings=tuple(findings)
    )
