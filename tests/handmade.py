"""Small inputs built with NumPy alone, which share nothing with the package's simulation."""

from contextlib import contextmanager

import awkward as ak
import numpy as np
import pytest

import hepposition as hp

FIELDS = ("plane", "col", "row", "charge")


def hits_of(*events):
    """Events given as lists of (plane, col, row, charge)."""
    flat = np.array([hit for event in events for hit in event], float).reshape(-1, 4)
    columns = dict(zip(FIELDS, flat.T, strict=True))
    return ak.unflatten(ak.zip(columns), np.array([len(event) for event in events], int))


def telescope(z=(0, 20_000, 40_000), **changes):
    """A set-up of 400 × 400 pixels of 25 µm that knows nothing of scattering."""
    sensor = hp.Sensor(pitch_x=25, pitch_y=25, columns=400, rows=400)
    return hp.Setup(sensor=sensor, planes=[hp.Plane(z=place) for place in z]).replace(changes)


def straight_tracks(
    events, z=(0, 20_000, 40_000), *, sigma=3.0, tracks=1, spot=700.0, divergence=1e-3, seed=0
):
    """[plane, direction, event, track]: straight lines, each point smeared by `sigma`."""
    random = np.random.default_rng(seed)
    start = random.normal(0, spot, (2, events, tracks))
    slope = random.normal(0, divergence, (2, events, tracks))
    points = np.array([start + slope * (place - np.mean(z)) for place in z])
    return points + random.normal(0, sigma, points.shape)


def hits_at(points, *, keep=None):
    """Up to four hits for each point, whose centre of gravity is exactly that point."""
    plane, event, _ = np.indices(points[:, 0].shape)
    index = points / 25 + 199.5
    low, share = np.floor(index), index % 1
    parts = []
    for dx, dy in ((0, 0), (0, 1), (1, 0), (1, 1)):
        charge = 1e4 * abs(1 - dx - share[:, 0]) * abs(1 - dy - share[:, 1])
        part = np.array([event, plane, low[:, 0] + dx, low[:, 1] + dy, charge])
        parts.append(part[:, (charge > 0) & (True if keep is None else keep)])
    table = np.concatenate(parts, axis=1)
    table = table[:, (table[2:4] >= 0).all(axis=0) & (table[2:4] < 400).all(axis=0)]
    table = table[:, np.argsort(table[0], kind="stable")]
    counts = np.bincount(table[0].astype(int), minlength=points.shape[2])
    return ak.unflatten(ak.zip(dict(zip(FIELDS, table[1:], strict=True))), counts)


def true_errors(clusters, direction="x"):
    """x_true − x of the clusters that have a track, and those clusters."""
    flat = ak.flatten(clusters)
    flat = flat[~np.isnan(flat.x_true)]
    return (flat[f"{direction}_true"] - flat[direction]).to_numpy(), flat


def simulated_clusters(setup, events, seed=1):
    """Clusters with their truth."""
    run = hp.simulate(setup, events, seed=seed)
    return hp.match_truth(hp.cluster(run, setup), run.truth, setup)


def by_code(result):
    """The findings of a result, or of its JSON, by their codes."""
    found = (
        result["findings"] if isinstance(result, dict) else [f.to_dict() for f in result.findings]
    )
    return {finding["code"]: finding for finding in found}


@contextmanager
def finds(code):
    """Expects a warning of this code, and gives a list that then holds its findings."""
    findings = []
    with pytest.warns(hp.AnalysisWarning) as caught:
        yield findings
    seen = [getattr(warning.message, "finding", None) for warning in caught]
    assert None not in seen, [str(warning.message) for warning in caught]
    findings += [finding for finding in seen if finding.code == code]
    assert findings, f"no {code} among {[finding.code for finding in seen]}"
