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


def without_dead(hits, share):
    dead, flat = np.random.default_rng(0).random((3, 320, 78)) < share, ak.flatten(hits)
    alive = ~dead[tuple(flat[name].to_numpy() for name in ("plane", "col", "row"))]
    return hits[ak.unflatten(alive, ak.num(hits))]


def with_noise(hits, col, rows):
    """One more hit per event in plane 1."""
    columns = {"plane": 1, "col": col, "row": rows, "charge": 3000.0}
    noise = ak.zip({k: np.broadcast_to(v, len(hits))[:, None] for k, v in columns.items()})
    return ak.concatenate([hits, ak.from_regular(noise)], axis=1)


def merged(hits):
    """The columns 158 to 161 become two. Returns [event, plane, col, row] and the charges."""
    flat = ak.flatten(hits)
    col, event = flat.col.to_numpy(), np.repeat(np.arange(len(hits)), ak.num(hits))
    pixels = np.array([event, flat.plane, col - (col >= 159) - (col >= 161), flat.row])
    keys, which = np.unique(np.ravel_multi_index(pixels, (10**6, 3, 320, 78)), return_inverse=True)
    columns = np.unravel_index(keys, (10**6, 3, 320, 78))
    table = dict(zip(("event", "plane", "col", "row"), columns, strict=True))
    return table | {"charge": np.bincount(which, flat.charge.to_numpy())}


def swapped(records, first, second):
    def plane(flat, _):
        own = flat["plane"]
        return np.where(own == first, second, np.where(own == second, first, own)).astype(own.dtype)

    return changed(records, plane=plane)


def twice(records):
    return records[np.arange(len(records)) // 2]


def vibrating(plane, amplitude):
    return lambda flat, event: (
        flat["x"] + (flat["plane"] == plane) * amplitude * np.sin(2 * np.pi * event / 100)
    )


def as_csv(hits, path):
    flat = ak.flatten(hits)
    table = np.column_stack([np.repeat(np.arange(len(hits)), ak.num(hits)), *ak.unzip(flat)])
    np.savetxt(path, table, "%d", ",", header=",".join(["event", *flat.fields]), comments="")
    return path


def quietly(function, *arguments, **options):
    """The result, whose findings are not issued as warnings."""
    with collect(mute=True):
        return function(*arguments, **options)


def measured(records, command=hp.resolution, **changes):
    setup = SETUP.replace({key.replace("__", "."): value for key, value in changes.items()})
    return quietly(command, records, setup)


def codes(result):
    return {finding.code: finding for finding in result.findings}
