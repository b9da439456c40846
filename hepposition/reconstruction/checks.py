"""Checks that a calibration suits its data. Each returns its findings."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.estimators.cog import CentreOfGravity
from hepposition.reconstruction.estimators.comparison import losses
from hepposition.reconstruction.estimators.cumulative import MIN_CLUSTERS
from hepposition.reconstruction.estimators.protocol import Estimator
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.reference import Reference, views_as_figures, views_in_words

# Changes that move no position by a visible amount: in degrees, as a share, in V and in µm.
SAME_ANGLE, _SAME_THRESHOLD, _SAME_BIAS, _SAME_THICKNESS = 0.2, 0.01, 1.0, 1.0
# Dosimetry gives a fluence no better than to this share.
_SAME_FLUENCE = 0.1
# So many clusters give a mean size or a typical charge to well within `_SAME_CLUSTERS`.
_ENOUGH, _ENOUGH_FOR_SIZE, _PLENTY = 500, 300, 100_000
# A typical charge or a mean size that is off by more than this share is another sensor's.
_SAME_CLUSTERS = 0.08
# Two η curves differ if they are this many pitches apart on average, beyond their noise.
_SAME_CURVE = 0.02
# A Gaussian beam is uniform within the pixel to 2 % only from this rms on, in pitches.
_WIDE_BEAM = 0.5
# An rms from fewer positions is too rough to judge the beam by.
_ENOUGH_FOR_BEAM = 100


def check_conditions(made_for: Setup, setup: Setup) -> list[Finding]:
    """Refuse other planes or pitches, and return a finding for each other condition."""
    mine, theirs = Grid.of(made_for).pitch, Grid.of(setup).pitch
    if mine.shape != theirs.shape or not np.allclose(mine, theirs, rtol=1e-6):
        raise InputError(
            f"The calibration was made for planes with a pitch of {mine.T.tolist()} µm, but "
            f"'{setup.name}' has {theirs.T.tolist()}. Calibrate for this set-up."
        )
    changed: dict[tuple[str, str, str], list[int]] = {}
    for plane in range(len(setup.planes)):
        used = _conditions(setup, plane)
        for name, (value, tolerance) in _conditions(made_for, plane).items():
            now = used[name][0]
            if value is not None and now is not None and abs(value - now) > tolerance:
                changed.setdefault((name, f"{value:.4g}", f"{now:.4g}"), []).append(plane)
    return [
        kinds.CALIBRATION_CONDITIONS(
            f"The calibration was made for the {name} {then}, but the set-up has {now}: positions "
            "will be biased. Calibrate for these conditions.",
            plane=planes[0] if len(planes) == 1 else None,
            planes=planes,
            condition=name,
            calibration=float(then),
            setup=float(now),
        )
        for (name, then, now), planes in changed.items()
    ]


def _conditions(setup: Setup, plane: int) -> dict[str, tuple[float | None, float]]:
    """Return what a plane's charge sharing depends on, each with its tolerance."""
    sensor, readout = setup.sensor_of(plane), setup.readout_of(plane)
    angle_x, angle_y = np.degrees(np.arctan(incidence(setup, plane)))
    return {
        "angle": (angle_x, SAME_ANGLE),
        "angle in y": (angle_y, SAME_ANGLE),
        "threshold": (readout.threshold, _SAME_THRESHOLD * (readout.threshold or 0)),
        "bias": (sensor.bias, _SAME_BIAS),
        "fluence": (sensor.fluence, _SAME_FLUENCE * sensor.fluence),
        "thickness": (sensor.thickness, _SAME_THICKNESS),
    }


def check_clusters(estimator: Estimator, clusters: Flat, setup: Setup) -> list[Finding]:
    """Return findings for clusters unlike those calibrated on, which no set-up key need show."""
    mine = estimator.statistics
    use = np.arange(len(clusters)) < _PLENTY
    theirs = CentreOfGravity.fill(clusters, setup, use=use).statistics
    planes = np.flatnonzero((theirs.clusters >= _ENOUGH) & (mine.clusters >= _ENOUGH))
    compared = {
        "typical charge": [theirs.typical_charge[planes] / mine.typical_charge[planes]],
        "mean cluster size": [
            theirs.mean_size(axis)[planes] / mine.mean_size(axis)[planes] for axis in range(2)
        ],
    }
    findings = []
    for what, rows in compared.items() if len(planes) else ():
        ratios = np.concatenate(rows)
        worst = abs(np.log(ratios)).argmax()
        if abs(ratios[worst] - 1) > _SAME_CLUSTERS:
            text = (
                f"The {what} is {ratios[worst]:.3g} times that of the calibration's own clusters. "
                "Positions and uncertainties may be biased, or fall back. Calibrate on these data."
            )
            plane = planes[worst % len(planes)]
            findings.append(
                kinds.CALIBRATION_CLUSTERS(text, plane=plane, quantity=what, ratio=ratios[worst])
            )
    return findings


def check_count(estimator: Estimator, clusters: Flat | None = None) -> list[Finding]:
    """Return a finding for each plane with too few clusters to be corrected.

    A plane without any `clusters` to place, or else without any calibrated on, needs no correction.
    Nor does a single pad.
    """
    counts = estimator.statistics.clusters
    placed = counts if clusters is None else np.bincount(clusters["plane"], minlength=len(counts))
    return [
        kinds.TOO_FEW_CLUSTERS(
            f"Too few clusters to calibrate {plane_label(estimator.setup, plane)}: {count} of the "
            f"{MIN_CLUSTERS} needed. It keeps the centre of gravity.",
            plane=plane,
            clusters=count,
            needed=MIN_CLUSTERS,
        )
        for plane, count in enumerate(counts.tolist())
        if estimator.corrects and placed[plane] and count < MIN_CLUSTERS
        if max(estimator.setup.sensor_of(plane).shape) > 1
    ]


def check_beam(estimator: Estimator, clusters: Flat) -> list[Finding]:
    """Return a finding for each direction in which the beam is too narrow for a correction."""
    plane, grid, findings = clusters["plane"][:_PLENTY], Grid.of(estimator.setup), []
    for axis, name in enumerate(DIRECTIONS if estimator.corrects else ()):
        narrow = {}
        for index in np.flatnonzero(estimator.statistics.shares_charge(axis)).tolist():
            cog = clusters[f"{name}_cog"][: len(plane)][plane == index]
            if len(cog) > _ENOUGH_FOR_BEAM and cog.std() < _WIDE_BEAM * grid.pitch[axis, index]:
                narrow[index] = float(cog.std())
        if narrow:
            text = (
                f"Along {name} the beam is no wider than a pixel or two. The correction is "
                "right only if its tracks are uniform within the pixel; if not, take cog."
            )
            figures = {"direction": name, "planes": list(narrow), "rms": list(narrow.values())}
            findings.append(kinds.NARROW_BEAM(text, plane=None, **figures))
    return findings


def check_against_cog(estimator: Estimator, clusters: Flat, reference: Reference) -> list[Finding]:
    """Return a finding wherever the reference shows the centre of gravity to be better."""
    findings = []
    for loss in losses(estimator, estimator.turned_into(CentreOfGravity), clusters, reference):
        text = (
            f"{estimator.name} is worse than cog {views_in_words(loss.views)}: it widens the "
            f"residual of the {reference.unit} from {loss.rival_width:.4g} µm by "
            f"{loss.width - loss.rival_width:.2g} ± {loss.error:.1g} µm."
        )
        if loss.is_correlated:
            text += " The planes' in-pixel positions are correlated, which can cause this too."
        planes = sorted(plane for _, plane in loss.views)
        findings.append(
            kinds.WORSE_THAN_COG(
                text,
                plane=planes[0] if len(planes) == 1 else None,
                estimator=estimator.name,
                **views_as_figures(loss.views),
                width=loss.width,
                cog_width=loss.rival_width,
                difference_error=loss.error,
                correlated=loss.is_correlated,
            )
        )
    return findings


def check_simulation(data: Estimator, planes: Sequence[Estimator], gives: str) -> list[Finding]:
    """Hold each plane's cluster size and in-pixel distribution against its simulation's."""
    mine, differences, unlike = data.statistics, {}, set()
    for axis, name in enumerate(DIRECTIONS):
        for plane, theirs in enumerate(simulated.statistics for simulated in planes):
            seen, expected = mine.mean_size(axis)[plane], theirs.mean_size(axis)[0]
            gap = np.mean(abs(mine.curve(axis)[plane] - theirs.curve(axis)[0]))
            count = mine.clusters[plane]
            if count >= _ENOUGH_FOR_SIZE and abs(seen / expected - 1) > _SAME_CLUSTERS:
                words = f"the mean cluster size along {name} is {seen:.2f}, not {expected:.2f}"
                differences[name] = "size", words
            elif gap > _SAME_CURVE + 1 / math.sqrt(count + 1):
                words = f"the in-pixel distribution along {name} has another shape"
                differences.setdefault(name, ("shape", words))
            else:
                continue
            unlike.add(plane)
    text = (
        f"The data differ from the simulation that gives {gives}: "
        f"{'; '.join(words for _, words in differences.values())}. Check the angle and [readout], "
        "or tune the set-up with `hepposition compare --fit`."
    )
    plane_of = min(unlike) if len(unlike) == 1 else None
    what = {name: word for name, (word, _) in differences.items()}
    finding = kinds.SIMULATION_DIFFERS(
        text, plane=plane_of, planes=sorted(unlike), differences=what
    )
    return [finding] if unlike else []
