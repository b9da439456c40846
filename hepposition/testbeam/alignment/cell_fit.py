"""The fit of a DUT's position to the borders of its cells, and to its efficient area's edges."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, offsets_of
from hepposition.detector import Setup
from hepposition.detector.pixel_edges import to_regular
from hepposition.testbeam.alignment.cell_likelihood import (
    CellFit,
    CellLikelihood,
    Term,
    TracksAtCells,
    covariance_of,
)
from hepposition.testbeam.alignment.cell_search import cell_numbers
from hepposition.testbeam.alignment.dut_sample import DutSample
from hepposition.testbeam.alignment.parameters import (
    Derivatives,
    Parameter,
    angles_of,
    moved,
    scales_of,
    shifted,
)

# Diffusion and the threshold blur a border by about this many µm.
_SENSOR_BLUR = 3.0
# No border is sharper than the pointing resolution, or than this many µm.
_MIN_BLUR = 1.0
# The efficient area usually ends within this many µm of the sensor's edge. If the beam shows only
# one edge, that is the uncertainty of the position.
_USUAL_MARGIN = 10.0
# The widths of the weak priors of a scale, a rotation in degrees, z in µm, and a logarithm.
_USUAL_SCALE = 0.05
_USUAL_ROTATION = 2.0
_USUAL_Z = 5000.0
_USUAL_LOGARITHM = 1.0
# Where the data cannot tell noise from hits of tracks, this share of the clusters is noise.
_USUAL_NOISE_SHARE = 0.02
# A track that is further from a cell than a pitch and so many blurs has not fired it.
_REACH_BLURS = 6.0
# A scan of the likelihood ends where it has fallen by this much, and has so many points.
_SCAN_DEPTH = 10.0
_SCAN_POINTS = 17


@dataclass(frozen=True)
class FittedCells:
    """A fit of the `free` terms of a likelihood that was built around the set-up `start`.

    Scales, rotation and z act about the intercept of the track `pivot`, amid the hits.
    """

    sample: DutSample
    start: Setup
    likelihood: CellLikelihood
    free: Sequence[int]
    fit: CellFit
    pivot: int

    @classmethod
    def of(
        cls,
        sample: DutSample,
        setup: Setup,
        coarse: Sequence[int],
        moves: Sequence[int],
        blur: Array,
    ) -> FittedCells:
        """Fit the terms `moves`, with all that describes the sensor. `blur` in µm is the start."""
        usual_blur = math.hypot(sample.typical_pointing, _SENSOR_BLUR)
        blur = np.maximum(blur, usual_blur)
        likelihood, pivot = _likelihood(sample, setup, coarse, blur, usual_blur)
        start = likelihood.prior_centre.copy()
        start[[Term.LOG_BLUR_X, Term.LOG_BLUR_Y]] = np.log(blur)
        start[Term.LOG_UNIFORM_NOISE :] += math.log(0.2 / _USUAL_NOISE_SHARE)
        free = [*moves, *list(Term)[Term.LOG_RATE :]]
        free += [Term.LOG_BLUR_X + axis for axis in sample.axes.tolist()]
        # The margins are freed last, as they could take the place of a shift that is still missing.
        rough = likelihood.fit(start, free)
        free += [Term.MARGIN_X + axis for axis in coarse]
        return cls(sample, setup, likelihood, free, likelihood.fit(rough.values, free), pivot)

    @property
    def blur(self) -> Array:
        """`[axis]`: the fitted width of a border, in µm."""
        return np.asarray(np.exp(self.fit.values[[Term.LOG_BLUR_X, Term.LOG_BLUR_Y]]))

    @property
    def errors(self) -> Array:
        """`[term]`: the uncertainties from the curvature of the likelihood."""
        return np.asarray(np.sqrt(np.diag(covariance_of(self.fit, self.free))))

    @property
    def setup(self) -> Setup:
        """The set-up with the DUT at the fitted place."""
        plane = self.sample.plane
        values = self.fit.values
        steps = {angles_of(self.start, plane)[0]: values[Term.ROTATION]}
        steps[Parameter(plane, "z")] = values[Term.Z]
        for axis, scale in enumerate(scales_of(plane)):
            steps[scale] = scale.value(self.start) * (1 / (1 + values[Term.SCALE_X + axis]) - 1)
        turned = moved(self.start, steps)
        pivot = np.array([self.pivot])
        wanted = self.sample.intercepts(self.start, pivot)[0] + values[: Term.SCALE_X]
        return shifted(turned, plane, wanted - self.sample.intercepts(turned, pivot)[0])

    def without(self, terms: Sequence[int]) -> FittedCells:
        """Return the fit with these terms held at 0."""
        free = [term for term in self.free if term not in terms]
        if len(free) == len(self.free):
            return self
        start = self.fit.values.copy()
        start[list(terms)] = 0
        return dataclasses.replace(self, free=free, fit=self.likelihood.fit(start, free))

    def with_shift(self, axis: int, shift: float) -> FittedCells:
        """Return the same fit with another shift in µm along this axis."""
        values = self.fit.values.copy()
        values[Term.SHIFT_X + axis] = shift
        fit = CellFit(values, self.fit.information, self.likelihood(values))
        return dataclasses.replace(self, fit=fit)

    def scanned(self, axis: int) -> tuple[float, float]:
        """Return the mean and the rms in µm of the shift along an axis, weighted by the likelihood.

        Few tracks may lie near a border, or none. Then the likelihood is no Gaussian, but flat.
        """
        term = Term.SHIFT_X + axis
        best = self.fit.values[term]

        def height(distance: float) -> float:
            return self.with_shift(axis, best + distance).fit.log_likelihood

        limit = self.likelihood.pitch[axis]
        first = min(self.fit.information[term, term] ** -0.5, self.blur[axis])
        ends = []
        for distance in (-2 * first, 2 * first):
            end = distance
            while abs(end) < limit and height(end) > self.fit.log_likelihood - _SCAN_DEPTH:
                end *= 2
            ends.append(end)
        distances = np.linspace(ends[0], ends[1], _SCAN_POINTS)
        heights = np.array([height(distance) for distance in distances])
        weights = np.exp(heights - heights.max())
        mean = np.average(distances, weights=weights)
        variance = np.average((distances - mean) ** 2, weights=weights)
        variance += (distances[1] - distances[0]) ** 2 / 12
        # The scan holds the other terms, so their share of the uncertainty is added.
        others = [other for other in self.free if other != term]
        coupling = self.fit.information[term] / self.fit.information[term, term]
        variance += coupling @ covariance_of(self.fit, others) @ coupling
        return float(best + mean), math.sqrt(variance)


def _likelihood(
    sample: DutSample, setup: Setup, coarse: Sequence[int], blur: Array, usual_blur: float
) -> tuple[CellLikelihood, int]:
    """Return the likelihood around this set-up, and the track in the middle of the hits."""
    sensor = setup.sensor_of(sample.plane)
    pitch = np.array(sensor.pitch)
    shape = np.array(sensor.shape)
    local = sample.intercepts(setup)
    from_corner = _regular(local, setup, sample.plane) + shape * pitch / 2
    sample = _in_blocks(sample, setup, coarse)
    cells = sample.size
    corners = sample.position + (shape - cells) * pitch / 2

    def is_near(position: Array, cells: Array) -> Array:
        reach = (cells / 2 + 1) * pitch + _REACH_BLURS * blur
        return np.asarray((abs(position - cells * pitch / 2) < reach)[:, sample.axes].all(axis=1))

    track, cluster = sample.pairs
    from_block = from_corner[track] - corners[cluster]
    pairs = np.flatnonzero(is_near(from_block, cells[cluster]))
    track = track[pairs]
    cluster = cluster[pairs]
    near = np.flatnonzero(is_near(from_corner, shape))
    hit = track if len(track) else np.arange(len(local))
    pivot = int(hit[abs(local[hit] - np.median(local[hit], axis=0)).sum(axis=1).argmin()])

    moves = np.zeros((Term.MARGIN_X, 2, len(local)))
    for axis in range(2):
        moves[Term.SHIFT_X + axis, axis] = 1
        moves[Term.SCALE_X + axis, axis] = local[:, axis] - local[pivot, axis]
    keys = [angles_of(setup, sample.plane)[0], Parameter(sample.plane, "z")]
    effects = Derivatives(setup, keys).at(local.T, sample.directions.T)
    moves[[Term.ROTATION, Term.Z]] = effects - effects[..., [pivot]]
    relative_blur = np.hypot(sample.pointing, _SENSOR_BLUR) / usual_blur

    def at_cells(tracks: Array, position: Array, cells: Array) -> TracksAtCells:
        return TracksAtCells(
            np.ascontiguousarray(position.T),
            np.ascontiguousarray(np.broadcast_to(cells, position.shape).T),
            moves.take(tracks, axis=2),
            relative_blur[tracks],
            sample.track_event[tracks],
        )

    # A cluster is left out of its own cell's count, or it would explain itself.
    _, which, counts = np.unique(
        cell_numbers(sample, setup), return_inverse=True, return_counts=True
    )
    shares = np.array([cells.prod(axis=1) / shape.prod(), (counts[which] - 1) / len(which)])

    centre = np.zeros(len(Term))
    centre[[Term.LOG_BLUR_X, Term.LOG_BLUR_Y]] = math.log(usual_blur)
    centre[Term.LOG_RATE] = math.log(min((len(np.unique(cluster)) + 1) / (len(near) + 1), 1))
    centre[Term.LOG_UNIFORM_NOISE :] = math.log(_USUAL_NOISE_SHARE * len(which) / sample.events)
    width = np.full(len(Term), _USUAL_LOGARITHM)
    width[[Term.SHIFT_X, Term.SHIFT_Y]] = 2 * (pitch + blur)
    width[[Term.SCALE_X, Term.SCALE_Y]] = _USUAL_SCALE
    width[Term.ROTATION] = _USUAL_ROTATION
    width[Term.Z] = _USUAL_Z
    width[[Term.MARGIN_X, Term.MARGIN_Y]] = math.sqrt(2) * math.hypot(_USUAL_MARGIN, usual_blur)
    likelihood = CellLikelihood(
        axes=sample.axes.tolist(),
        pitch=pitch,
        on_sensor=at_cells(near, from_corner[near], shape),
        on_cluster=at_cells(track, from_block[pairs], cells[cluster]),
        cluster=cluster,
        cluster_event=sample.cluster_event,
        noise_shares=shares,
        events=sample.events,
        min_blur=max(sample.typical_pointing, _MIN_BLUR),
        prior_centre=centre,
        prior_width=width,
    )
    return likelihood, pivot


def _in_blocks(sample: DutSample, setup: Setup, coarse: Sequence[int]) -> DutSample:
    """Return the sample with each cluster cut into blocks, in each of which a cell has fired.

    A cluster is cut along its longer coarse axis. Along a fine axis, it counts as one cell around
    its centre of gravity. The positions are those of the blocks' centres, without wide pixels.
    """
    sensor = setup.sensor_of(sample.plane)
    cells = np.where(np.isin([0, 1], coarse), sample.size, 1)
    position = _regular(sample.position, setup, sample.plane)
    first = position / sensor.pitch + (sensor.shape - cells) / 2
    first = np.where(cells > 1, np.rint(first).clip(0, sensor.shape - cells), first)
    pieces = cells.max(axis=1)
    cluster = np.repeat(np.arange(len(pieces)), pieces)
    is_cut = np.eye(2, dtype=bool)[cells.argmax(axis=1)[cluster]]
    piece = np.arange(len(cluster)) - offsets_of(pieces)[cluster]
    first = first[cluster] + np.where(is_cut, piece[:, None], 0)
    cells = np.where(is_cut, 1, cells[cluster])
    return dataclasses.replace(
        sample,
        position=(first - (sensor.shape - cells) / 2) * sensor.pitch,
        size=cells,
        cluster_event=sample.cluster_event[cluster],
    )


def _regular(local: Array, setup: Setup, plane: int) -> Array:
    """Return `[…, axis]`: local positions as if no pixel were wider than the pitch."""
    sensor = setup.sensor_of(plane)
    return np.column_stack([to_regular(local[:, axis], sensor, axis) for axis in range(2)])
