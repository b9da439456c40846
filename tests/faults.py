"""Simulated runs, and faults that are put into them with NumPy."""

from functools import cache

import awkward as ak
import numpy as np

import hepposition as hp
from hepposition.findings import collect

EVENTS = 20_000
SETUP = hp.Setup.load("3master")


@cache
def simulated(events=EVENTS, seed=1, **changes):
    """The hits of the 3-Master. A key's dots are written as `__`."""
    setup = SETUP.replace({key.replace("__", "."): value for key, value in changes.items()})
    return hp.simulate(setup, events, seed=seed).hits


def joined(*parts):
    return ak.concatenate(parts)


def in_steps(key, values, events=EVENTS, **changes):
    """A run in which one key of the set-up takes these values in turn."""
    count = events // len(values)
    return joined(
        *(simulated(count, seed, **{key: value}, **changes) for seed, value in enumerate(values))
    )


def changed(records, **fields):
    """The records with each field replaced by a function of the flat records and their events."""
    flat, counts = ak.flatten(records), ak.num(records)
    event = np.repeat(np.arange(len(records)), counts)
    columns = {name: flat[name].to_numpy() for name in flat.fields}
    columns |= {name: change(columns, event) for name, change in fields.items()}
    return ak.unflatten(ak.zip(columns), counts)


def slipped(records, plane, slips):
    """From each event in `slips` on, the plane's records come so many more events late."""
    flat = ak.flatten(records)
    event = np.repeat(np.arange(len(records)), ak.num(records))
    own, late = flat.plane.to_numpy() == plane, event.copy()
    for start, by in slips.items():
        late[own & (event >= start)] += by
        # A plane that comes early has missed those triggers.
        late[own & (event >= start) & (event < start - by)] = -len(records)
    keep = np.flatnonzero((late >= 0) & (late < len(records)))
    keep = keep[np.argsort(late[keep], kind="stable")]
    return ak.unflatten(flat[keep], np.bincount(late[keep], minlength=len(records)))


def quietly(function, *arguments, **options):
    """The result, whose findings are not issued as warnings."""
    with collect(mute=True):
        return function(*arguments, **options)


def measured(records, **changes):
    setup = SETUP.replace({key.replace("__", "."): value for key, value in changes.items()})
    return quietly(hp.resolution, records, setup)


def codes(result):
    return {finding.code: finding for finding in result.findings}
