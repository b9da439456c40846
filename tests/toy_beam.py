"""Beam tests down to the pixels' charges, which share no code with the package's simulation.

Lengths are in µm, angles in degrees, and charges in electrons.
"""

import dataclasses
from dataclasses import dataclass

import awkward as ak
import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

import hepposition as hp

MM = 1000.0
# The standard Landau distribution of SciPy has its maximum here.
LANDAU_MODE = -0.42931


@dataclass(frozen=True)
class ToyPlane:
    """A plane as it really is, and with `stated` the keys in which the set-up differs from that.

    Attributes
    ----------
    diffusion
        The width of the charge cloud.
    mpv, landau_width
        The most probable charge at normal incidence, and the Landau scale as a share of it.
    threshold, noise
        In shares of `mpv`.
    noise_hits
        The mean number of random hits in an event.
    dead
        The share of pixels that never fire.
    offset
        The true position of the centre. None draws it, and the set-up always says 0.
    is_fast
        Whether the plane sees only the particles that are in time.
    role
        As in a set-up, or "hidden" for material that the set-up lacks.
    """

    z: float = 0.0
    role: str = "telescope"
    pitch: tuple = (18.4, 18.4)
    shape: tuple = (1152, 576)
    thickness: float = 15.0
    material: float = 7.5e-4
    binary: bool = True
    diffusion: float = 7.0
    mpv: float = 10_000.0
    landau_width: float = 0.08
    threshold: float = 0.12
    noise: float = 0.015
    efficiency: float = 1.0
    noise_hits: float = 0.0
    dead: float = 0.0
    orientation: tuple = (0.0, 0.0, 0.0)
    offset: tuple | None = None
    is_fast: bool = False
    stated: dict = dataclasses.field(default_factory=dict)

    def but(self, **changes):
        return dataclasses.replace(self, **changes)


MIMOSA = ToyPlane()
PIXELS = ToyPlane(
    role="dut",
    pitch=(50.0, 50.0),
    shape=(400, 192),
    thickness=150.0,
    material=0.01,
    binary=False,
    diffusion=4.0,
    threshold=0.08,
    noise=0.012,
    is_fast=True,
)
PADS = PIXELS.but(pitch=(1300.0, 1300.0), shape=(15, 15), thickness=50.0)
STRIPS = PIXELS.but(pitch=(80.0, 20_000.0), shape=(256, 1), thickness=300.0)
DUT = 3


def around(dut=PIXELS, telescope=MIMOSA, gap=20 * MM, dut_gap=25 * MM):
    """Three telescope planes on either side of a DUT, which is plane 3."""
    middle = 2 * gap + dut_gap
    upstream = [telescope.but(z=step * gap) for step in range(3)]
    downstream = [telescope.but(z=middle + dut_gap + step * gap) for step in range(3)]
    return [*upstream, dut.but(z=middle), *downstream]


@dataclass(frozen=True)
class PlaneTruth:
    """What happened to each particle in one plane. `position` and `error` are [particle, axis].

    `error` is the centre of gravity of the particle's own hits minus its position, or NaN.
    """

    plane: ToyPlane
    position: np.ndarray
    error: np.ndarray
    in_time: np.ndarray
    dead_pixels: np.ndarray

    def inside(self, margin=0.0):
        half = np.multiply(self.plane.pitch, self.plane.shape) / 2
        return (abs(self.position) < half - margin).all(axis=1)

    @property
    def efficiency(self):
        """The share that made a hit, of the particles that are in time and inside the sensor."""
        return np.isfinite(self.error[self.inside() & self.in_time, 0]).mean()

    def resolution(self, axis=0):
        """The reduced rms of the centre of gravity, away from the outermost pixels."""
        margin = np.where(np.greater(self.plane.shape, 2), self.plane.pitch, 0)
        errors = self.error[self.inside(margin), axis]
        errors = errors[np.isfinite(errors)]
        while not (core := abs(errors - errors.mean()) <= 6 * errors.std()).all():
            errors = errors[core]
        return errors.std()


@dataclass(frozen=True)
class ToyRun:
    """The `hits`, the nominal `setup`, each particle's `event`, and the `truth` of each plane."""

    hits: ak.Array
    setup: hp.Setup
    event: np.ndarray
    truth: dict


def make_run(
    planes,
    events=3000,
    *,
    tracks=1.0,
    poisson=False,
    in_time=1.0,
    triggered=False,
    momentum=5.0,
    spot=(2000.0, 1500.0),
    divergence=7e-4,
    hard_scatters=0.0,
    misalignment=200.0,
    rotation=0.2,
    seed=0,
):
    """Send particles through the planes. Hidden planes must be the last in the list.

    `in_time` is the share of particles that fast planes see, or "first" for each event's first.
    If the run is `triggered`, each event's first particle is in time, whatever that share.
    `hard_scatters` is the share of kinks that are four times as large.
    """
    random = np.random.default_rng(seed)
    counts = random.poisson(tracks, events) if poisson else np.full(events, int(tracks))
    event = np.repeat(np.arange(events), counts)
    has_triggered = np.diff(event, prepend=-1) > 0
    if in_time == "first":
        is_in_time = has_triggered
    else:
        is_in_time = (random.random(len(event)) < in_time) | (has_triggered & triggered)
    point = np.zeros((len(event), 3))
    point[:, :2] = random.normal(0, spot, (len(event), 2))
    direction = np.ones((len(event), 3))
    direction[:, :2] = random.normal(0, divergence, (len(event), 2))
    logarithm = 1 + 0.038 * np.log(sum(plane.material for plane in planes))

    tables = []
    truth = {}
    for index in np.argsort([plane.z for plane in planes], kind="stable").tolist():
        plane = planes[index]
        twist = Rotation.from_euler("z", random.normal(0, rotation), degrees=True)
        axes = (twist * Rotation.from_euler("xyz", plane.orientation, degrees=True)).as_matrix()
        drawn = random.normal(0, misalignment, 2)
        centre = np.array([*(drawn if plane.offset is None else plane.offset), plane.z])
        path = (centre - point) @ axes[:, 2] / (direction @ axes[:, 2])
        point = point + direction * path[:, None]
        if plane.role in ("telescope", "dut"):
            local = direction @ axes
            position = ((point - centre) @ axes)[:, :2]
            slopes = local[:, :2] / local[:, 2:]
            table, truth[index] = _read_out(random, plane, position, slopes, is_in_time, event)
            table = _with_noise_hits(random, plane, table, events, truth[index].dead_pixels)
            tables.append(np.insert(table, 1, index, axis=1))
        width = 0.0136 / momentum * np.sqrt(plane.material / abs(axes[2, 2])) * logarithm
        factor = np.where(random.random((len(event), 1)) < hard_scatters, 4, 1)
        direction[:, :2] += random.normal(0, width, (len(event), 2)) * factor

    table = np.concatenate(tables)
    table = table[np.argsort(table[:, 0], kind="stable")]
    types = {"plane": np.int16, "col": np.int32, "row": np.int32, "charge": np.float32}
    records = ak.zip({key: table[:, at + 1].astype(types[key]) for at, key in enumerate(types)})
    hits = ak.unflatten(records, np.bincount(table[:, 0].astype(int), minlength=events))
    return ToyRun(hits, _nominal_setup(planes, momentum), event, truth)


def _read_out(random, plane, position, slopes, is_in_time, event):
    """Return the rows (event, col, row, charge) of the particles' hits, and the plane's truth."""
    count = len(position)
    dead_pixels = random.random(plane.shape) < plane.dead
    is_seen = (random.random(count) < plane.efficiency) & (is_in_time | (not plane.is_fast))
    landau = stats.landau.rvs(size=count, random_state=random) - LANDAU_MODE
    charge = plane.mpv * (1 + plane.landau_width * landau).clip(0.05, 20)
    charge *= np.sqrt(1 + (slopes**2).sum(axis=1)) * is_seen

    # Each particle leaves equal Gaussian clouds along its path, which a patch of pixels collects.
    length = abs(np.median(slopes, axis=0)) * plane.thickness
    steps = int(np.clip(np.ceil(length.max() / plane.diffusion), 1, 40))
    depth = ((np.arange(steps) + 0.5) / steps - 0.5) * plane.thickness
    lines, shares = [], []
    for axis, (pitch, size) in enumerate(zip(plane.pitch, plane.shape, strict=True)):
        reach = int(np.ceil((length[axis] / 2 + 3 * plane.diffusion) / pitch))
        nearest = np.floor(position[:, axis] / pitch + size / 2).astype(int)
        borders = nearest[:, None] + np.arange(-reach, reach + 2)
        clouds = position[:, axis, None] + slopes[:, axis, None] * depth
        distance = (borders[:, None] - size / 2) * pitch - clouds[:, :, None]
        on_sensor = (borders[:, :-1] >= 0) & (borders[:, :-1] < size)
        shares.append(np.diff(ndtr(distance / plane.diffusion)) * on_sensor[:, None])
        lines.append(borders[:, :-1])
    signal = np.einsum("p,psc,psr->pcr", charge / steps, *shares)
    signal += random.normal(0, plane.noise * plane.mpv, signal.shape) * (signal > 0.01 * plane.mpv)
    particle, across, along = np.nonzero(signal > plane.threshold * plane.mpv)
    pixel = np.column_stack([lines[0][particle, across], lines[1][particle, along]])
    charges = signal[particle, across, along]
    is_alive = ~dead_pixels[tuple(pixel.T)]
    particle, pixel, charges = particle[is_alive], pixel[is_alive], charges[is_alive]

    weights = np.ones(len(charges)) if plane.binary else charges
    total = np.bincount(particle, weights, count).astype(float)
    total[total == 0] = np.nan
    mean = np.column_stack([np.bincount(particle, weights * each, count) for each in pixel.T])
    centre_of_gravity = (mean / total[:, None] - np.subtract(plane.shape, 1) / 2) * plane.pitch
    truth = PlaneTruth(plane, position, centre_of_gravity - position, is_in_time, dead_pixels)
    return np.column_stack([event[particle], pixel, charges]), truth


def _with_noise_hits(random, plane, table, events, dead_pixels):
    """Return the rows with noise hits, and with one row for each pixel that fires in an event."""
    count = random.poisson(plane.noise_hits * events)
    where = random.integers(0, (events, *plane.shape), (count, 3))
    charges = plane.threshold * plane.mpv * (1 + random.exponential(0.2, count))
    noise = np.column_stack([where, charges])[~dead_pixels[where[:, 1], where[:, 2]]]
    table = np.concatenate([table, noise])
    keys = np.ravel_multi_index(table[:, :3].T.astype(int), (events, *plane.shape))
    keys, which = np.unique(keys, return_inverse=True)
    charges = np.ones(len(keys)) if plane.binary else np.bincount(which, table[:, 3])
    return np.column_stack([*np.unravel_index(keys, (events, *plane.shape)), charges])


def _nominal_setup(planes, momentum):
    planes = [plane for plane in planes if plane.role != "hidden"]
    described = [
        {
            "z": plane.z,
            "role": plane.role,
            "orientation": plane.orientation,
            "material": plane.material,
            "readout": {"binary": plane.binary},
            "sensor": {
                "pitch_x": plane.pitch[0],
                "pitch_y": plane.pitch[1],
                "columns": plane.shape[0],
                "rows": plane.shape[1],
                "thickness": plane.thickness,
            },
        }
        for plane in planes
    ]
    setup = hp.Setup(sensor=described[0]["sensor"], planes=described, beam={"momentum": momentum})
    stated = {
        f"planes.{index}.{key}": value
        for index, plane in enumerate(planes)
        for key, value in plane.stated.items()
    }
    return setup.replace(stated)
