"""Each command names the keys that it ignores, and those keys really change nothing in it."""

import warnings
from functools import cache

import pytest

import hepposition as hp
from hepposition.detector.usage import use_of

TRIANGLE = [[0, 0], [300, 0], [0, 70]]
# A value for each choice that depends on the method. Each would show if it were applied.
TRIPLET_CUTS = {
    "selection.single_cluster": True,
    "selection.isolation": 900,
    "selection.slope": "3 mrad",
    "selection.cross_slope": "3 mrad",
    "selection.slope_momentum": 2,
    "selection.cross": 60,
    "selection.window": 3,
}
TRIPLET = {"selection.planes": [0, 2, 4], "selection.direction": "y"}
FIGURE_CUTS = {"selection.drop_edge": False, "selection.charge_quantile": 0.5}
FINDING = {"tracking.min_planes": 6, "alignment.reference": 1, "tracking.fit": "likelihood"}
WINDOW = {"tracking.window": 3}
REPAIRS = {"quality.resynchronise": False, "quality.max_slip": 5, "quality.stretches": False}
ALIGNMENT = {f"alignment.{key}": False for key in ("offsets", "rotation", "scale")}


@cache
def run(preset):
    setup = hp.Setup.load(preset).replace({"beam.tracks": 1.5})
    return hp.simulate(setup, 2000, seed=1), setup


def ignored_by(command, *arguments, **options):
    """Return a command's result, and the keys that its findings name as ignored."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = command(*arguments, **options)
    findings = [warning.message.finding for warning in caught]
    return result, {key for f in findings if f.code == "key-ignored" for key in f.figures["keys"]}


def figures(result):
    if isinstance(result, hp.Events):
        return result.crossings.tolist()
    found = result.to_dict()
    return {key: found[key] for key in found.keys() - {"findings", "warnings", "setup"}}


def test_the_values_above_cover_all_choices_of_a_method():
    setup = hp.Setup.load("pixel")
    keys = {
        f"{section}.{key}"
        for section in ("selection", "tracking", "quality", "alignment")
        for key, field in type(getattr(setup, section)).model_fields.items()
        if use_of(field).instead
    }
    groups = TRIPLET_CUTS, TRIPLET, FIGURE_CUTS, FINDING, WINDOW, REPAIRS, ALIGNMENT
    assert keys == set().union(*groups)


@pytest.mark.parametrize(
    ("command", "preset", "changes"),
    [
        (hp.analyse, "telescope", TRIPLET_CUTS | TRIPLET),
        (hp.track, "telescope", TRIPLET_CUTS | TRIPLET | FIGURE_CUTS | {"planes.3.roi": TRIANGLE}),
        (hp.analyse, "3master", {"selection.charge_quantile": 0.5}),
        (hp.resolution, "3master", FINDING | WINDOW | {"planes.1.roi": TRIANGLE}),
    ],
)
def test_the_keys_that_are_reported_change_nothing(command, preset, changes):
    events, setup = run(preset)
    plain, none = ignored_by(command, events, setup, estimator="cog")
    changed, ignored = ignored_by(command, events, setup.replace(changes), estimator="cog")
    assert (none, ignored) == (set(), set(changes))
    assert repr(figures(changed)) == repr(figures(plain))


@pytest.mark.parametrize(
    ("command", "preset", "changes"),
    [
        (hp.analyse, "telescope", FIGURE_CUTS | FINDING | WINDOW | {"planes.3.roi": TRIANGLE}),
        (hp.resolution, "3master", TRIPLET_CUTS | FIGURE_CUTS),
    ],
)
def test_the_keys_that_are_applied_are_not_reported(command, preset, changes):
    events, setup = run(preset)
    applied = setup.replace(changes | ALIGNMENT | {"quality.max_slip": 5})
    assert ignored_by(command, events, applied, estimator="cog")[1] == set()


def test_a_roi_on_a_telescope_plane_selects_no_tracks_and_is_reported():
    events, setup = run("telescope")
    plain, _ = ignored_by(hp.analyse, events, setup, estimator="cog")
    half = setup.replace({"planes.1.roi": [[0, 0], [576, 0], [576, 576], [0, 576]]})
    result, ignored = ignored_by(hp.analyse, events, half, estimator="cog")
    assert ignored == {"planes.1.roi"}
    assert result.planes[3].tracks == plain.planes[3].tracks
    assert result.planes[1].tracks < 0.6 * plain.planes[1].tracks


def test_another_programs_tracks_are_neither_found_nor_repaired():
    events, setup = run("telescope")
    tracked, _ = ignored_by(hp.track, events, setup, estimator="cog")
    given = hp.Events(tracked.hits, crossings=tracked.crossings[tracked.crossings.plane == 3])
    plain, _ = ignored_by(hp.analyse, given, setup, estimator="cog")
    changes = FINDING | REPAIRS
    changed, ignored = ignored_by(hp.analyse, given, setup.replace(changes), estimator="cog")
    assert ignored == set(changes)
    assert repr(figures(changed)) == repr(figures(plain))


def test_a_calibration_applies_no_cut(tmp_path):
    _, setup = run("3master")
    file = hp.jobs.simulate(setup, 2000, tmp_path / "run.root").output
    changes = TRIPLET_CUTS | FIGURE_CUTS
    plain, _ = ignored_by(hp.jobs.calibrate, file, tmp_path / "a.root", setup)
    cut, ignored = ignored_by(hp.jobs.calibrate, file, tmp_path / "b.root", setup.replace(changes))
    assert ignored == set(changes)
    assert cut.details["clusters_used"] == plain.details["clusters_used"]


def test_a_scan_of_a_key_without_effect_says_so():
    setup = hp.Setup.load("toy").replace({"selection.charge_quantile": 0.9})
    _, ignored = ignored_by(hp.jobs.scan, setup, "selection.isolation", [100, 200], events=500)
    assert ignored == {"selection.isolation"}


def test_the_packages_own_changes_are_not_reported():
    events, setup = run("telescope")
    tracked, _ = ignored_by(hp.track, events, setup, estimator="cog", align=False)
    assert ignored_by(hp.pointing, tracked.setup)[1] == set()
