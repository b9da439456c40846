"""Read whole files into memory, and choose the set-up that files are read with."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

from hepposition import io
from hepposition.chain.carried import check_carried
from hepposition.chain.executor import Executor
from hepposition.chain.given import as_events
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.plausibility import check_units
from hepposition.detector.setup import adjusted, require_setup
from hepposition.errors import InputError
from hepposition.events import Events, concatenate
from hepposition.findings import record, warns
from hepposition.io.files import Names
from hepposition.reconstruction.clustering.clusters import warn_of_dropped


def setup_for(files: Names, setup: Setup | None, *, fitted: bool = False) -> Setup:
    """Return the given set-up, or else the one that all the files carry.

    A file that a job has aligned carries the nominal set-up, and also the `fitted` one.
    """
    if setup is not None:
        record(*check_units(setup), *check_carried(files, setup))
        return setup
    carried = {name: io.stored_setup(name, fitted=fitted) for name in io.expand(files)}
    first, found = next(iter(carried.items()))
    for name, other in carried.items():
        if other is None:
            raise InputError(
                f"{name}: this file carries no set-up. Give one with --setup; "
                "`hepposition inspect` prints one to start from."
            )
        if other != found:
            raise InputError(
                f"{first} and {name} carry different set-ups. Analyse them apart, or give --setup."
            )
    assert found is not None
    return found


@warns
def read(
    files: Names | Any, setup: Setup | None = None, *, executor: Executor | None = None
) -> Events:
    """Read all events of some files, or of a table in memory.

    Parameters
    ----------
    files
        Paths, globs or URLs, in any format of docs/formats.md. Or hits or clusters in a DataFrame,
        a dict of arrays, a structured array, an Arrow table, or what uproot returns.
    setup
        Gives the planes, and in `[input]` the layout of a file that is not recognised by itself.
        Files of ours and of Allpix Squared carry their own.
    executor
        Where the parts are read; by default on all cores.

    Returns
    -------
    Events
        In input order, with positions in µm. What a reader dropped is counted in `dropped`. A
        reconstructed file also gives its clusters, tracks and fitted set-up.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = hp.jobs.simulate(hp.Setup.load("toy"), 100, f"{folder}/run.root", seed=1)
    ...     hp.read(f"{folder}/run.root")
    <Events: 100 with hits, truth>
    >>> table = {"event": [7, 7, 9], "col": [3, 4, 8], "charge": [10, 25, 30]}
    >>> hp.read(table | {"row": [0, 0, 0]}, hp.Setup.load("pixel")).hits.col.tolist()
    [[3, 4], [8]]
    """
    if io.is_table(files):
        if setup is None:
            raise InputError(
                "A table in memory carries no set-up. Give one as the second argument."
            )
        events = as_events(files, setup)
        warn_of_dropped(events.dropped, len(Flat(events.hits)))
        return dataclasses.replace(events, setup=setup)
    is_given = setup is not None
    setup = setup_for(files, setup)
    reader = partial(io.read_part, setup=setup, results=True)
    parts = io.plan(files, setup)
    events = concatenate((executor or Executor()).map(reader, parts, "read"), len(parts))
    warn_of_dropped(events.dropped, len(Flat(events.hits)))
    if not is_given:
        # Files that were aligned apart have only the set-up in common that they started from.
        first, *others = map(io.stored_setup, io.expand(files))
        setup = first if first and all(other == first for other in others) else setup
    return dataclasses.replace(events, setup=setup)


def without_alignment(setup: Setup) -> Setup:
    """Return the set-up with all of its alignment switched off."""
    require_setup(setup)
    return adjusted(setup, {f"alignment.{key}": False for key in ("offsets", "rotation", "scale")})
