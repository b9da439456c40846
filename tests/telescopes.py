"""Telescope runs made with NumPy alone, which share no code with the package's simulation."""

from dataclasses import dataclass

import awkward as ak
import numpy as np
from scipy.spatial.transform import Rotation

import hepposition as hp

Z = (0, 150, 300, 320, 340, 490, 640)
DUT = 3
# Pixels so large that a cluster's window holds any tail, and no resolution looks impossible.
SENSOR = {"pitch_x": 25, "pitch_y": 25, "columns": 800, "rows": 800}


def layout(z=Z, duts=(DUT,), **changes):
    """Like planes at these z in mm, in vacuum, with no momentum."""
    planes = [{"z": 1000 * s, "role": "dut" if i in duts else "telescope"} for i, s in enumerate(z)]
    setup = hp.Setup(sensor=SENSOR, planes=planes, telescope={"material": 0.01})
    return setup.replace(changes)


@dataclass
class Run:
    """`true`, `errors` (local µm) and `kinks` (rad) are [track, plane, axis]."""

    clusters: ak.Array
    true: np.ndarray
    errors: np.ndarray
    kinks: np.ndarray
    seen: np.ndarray
    event: np.ndarray

    def resolution(self, plane, axis=0):
        return hp.reduced_rms(self.errors[self.seen[:, plane], plane, axis]).value

    @property
    def angle(self):
        """The core width of the whole kink between the outer planes, in degrees."""
        whole = self.kinks[:, 1:-1].sum(axis=1).ravel()
        central = whole[abs(whole) < np.quantile(abs(whole), 0.98)]
        return np.degrees(np.sqrt(np.mean(central**2) / 0.87346))


def run(
    setup,
    events=4000,
    *,
    sigma=3.0,
    kink=60e-6,
    tails=False,
    tracks=1,
    noise=0.0,
    efficiency=1.0,
    spot=2000.0,
    divergence=5e-4,
    seed=0,
):
    """Tracks through `setup`, whose planes are in z order. `sigma` and `kink` may be by plane."""
    random, planes, count = np.random.default_rng(seed), len(setup.planes), events * tracks
    sigma, kink, efficiency = (np.broadcast_to(v, planes) for v in (sigma, kink, efficiency))
    point = np.pad(random.normal(0, spot, (count, 2)), ((0, 0), (0, 1)))
    slope = random.normal(0, divergence, (count, 2))
    true, kinks = np.empty((count, planes, 2)), random.normal(0, 1, (count, planes, 2))
    errors = random.normal(0, 1, true.shape) * sigma[:, None]
    if tails:
        kinks /= np.sqrt(random.chisquare(5, (count, planes, 1)) / 5)
        errors *= np.where(random.random((count, planes, 1)) < 0.03, 4, 1)
    kinks *= kink[:, None]
    seen = random.random((count, planes)) < efficiency
    for index, plane in enumerate(setup.planes):
        axes = Rotation.from_euler("xyz", plane.orientation, degrees=True).as_matrix()
        centre, direction = (
            [plane.offset_x, plane.offset_y, plane.z],
            np.pad(slope, ((0, 0), (0, 1)), constant_values=1),
        )
        point = (
            point + direction * ((centre - point) @ axes[:, 2] / (direction @ axes[:, 2]))[:, None]
        )
        true[:, index], sensor = ((point - centre) @ axes)[:, :2], setup.sensor_of(index)
        inside = (abs(true[:, index]) < np.multiply(sensor.pitch, sensor.shape) / 2).all(axis=1)
        seen[:, index] &= inside & (plane.role != "passive")
        kinks[:, index] *= inside[:, None]
        slope = slope + kinks[:, index]
        strips = np.equal(sensor.shape, 1)
        errors[:, index, strips] = -true[:, index, strips]
    event = np.arange(count) // tracks
    track, plane = np.nonzero(seen)
    stray = random.poisson(noise * events * planes)
    table = np.column_stack([event[track], plane, (true + errors)[seen]])
    strays = [random.integers(0, events, stray), random.integers(0, planes, stray)]
    table = np.vstack([table, np.column_stack([*strays, random.normal(0, spot, (stray, 2))])])
    table = table[random.permutation(len(table))]
    table = table[np.argsort(table[:, 0], kind="stable")]
    ones = np.ones(len(table), np.int32)
    fields = {"plane": table[:, 1].astype(np.int16), "x": table[:, 2], "y": table[:, 3]}
    records = ak.zip(fields | {"charge": 1.0 * ones, "size_x": ones, "size_y": ones})
    clusters = ak.unflatten(records, np.bincount(table[:, 0].astype(int), minlength=events))
    return Run(clusters, true, errors, kinks, seen, event)


def pull(item, name, truth):
    """How many of its whole uncertainties an attribute lies from the truth."""
    whole = np.hypot(getattr(item, f"{name}_error"), getattr(item, f"{name}_systematic", 0) or 0)
    return (getattr(item, name) - truth) / whole
