"""The peak and mirror searches that triplets and telescopes share, on injected positions."""

import numpy as np
import pytest

import hepposition as hp
from hepposition.detector.geometry import placement
from hepposition.testbeam.alignment.correlation import (
    PairedPositions,
    corrected_orientation,
    find_peaks,
)

PITCH = 20.0


def paired(measured, predicted, from_local):
    """Pair each position with its own prediction, and with that of the next track."""
    rows = np.stack([predicted, np.roll(predicted, 1, axis=1)], axis=1)
    return PairedPositions(measured[:, None], rows, np.full(len(rows), PITCH), from_local)


@pytest.mark.filterwarnings("ignore:.*mirrored or turned")
@pytest.mark.parametrize("compared_in", ["local frame", "common frame"])
@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("turn", [0, 90, 180, -90])
def test_each_orientation_is_found_in_any_frame(turn, mirror, compared_in):
    random = np.random.default_rng(turn + 90)
    rotation = random.uniform(-180, 180)
    nominal = hp.Setup.load("3master").replace({"beam.angle": 0, "planes.0.rotation": rotation})
    true = nominal.replace({"planes.0.rotation": rotation + turn, "planes.0.mirror_x": mirror})
    nominal_matrix, _ = placement(nominal, 0)
    true_matrix, _ = placement(true, 0)
    tracks = random.normal(0, 1000, (2, 2000))
    measured = np.linalg.solve(true_matrix, tracks) + random.normal(300, 5, tracks.shape)
    predicted = np.linalg.solve(nominal_matrix, tracks)
    frame = np.eye(2) if compared_in == "local frame" else nominal_matrix

    found = corrected_orientation(nominal, 0, paired(frame @ measured, frame @ predicted, frame))

    assert (found is None) == (turn == 0 and not mirror)
    np.testing.assert_allclose(placement(found or nominal, 0)[0], true_matrix, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*mirrored or turned")
@pytest.mark.parametrize("axis", [0, 1])
def test_mirrored_strips_keep_their_other_axis(axis):
    nominal = hp.Setup.load("3master")
    tracks = np.random.default_rng(axis).normal(0, 1000, (1, 2000))
    found = corrected_orientation(nominal, 0, paired(-tracks, tracks, np.eye(2)[[axis]]))
    expected, _ = placement(nominal, 0)
    expected[:, axis] *= -1
    np.testing.assert_allclose(placement(found, 0)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("beam_rms", "same_tracks", "is_correlated"),
    [(1000, True, True), (1000, False, False), (10, False, True)],
)
def test_only_a_narrow_beam_needs_no_peak(beam_rms, same_tracks, is_correlated):
    tracks, others = np.random.default_rng(1).normal(0, beam_rms, (2, 2, 2000))
    offsets = np.array([[700.0], [-250.0]])
    peaks = find_peaks(paired(tracks + offsets, tracks if same_tracks else others, np.eye(2)), 50)
    assert [peak.is_correlated for peak in peaks] == [is_correlated] * 2
    if is_correlated:
        assert [peak.centre for peak in peaks] == pytest.approx(offsets.ravel(), abs=PITCH)
