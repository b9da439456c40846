"""Keys that the user sets and a command ignores: their declarations, and who counts as the user."""

import pytest
from pydantic import BaseModel

import hepposition as hp
from hepposition.detector.ignored import check_description, check_keys
from hepposition.detector.keys import Key
from hepposition.detector.section import nested
from hepposition.detector.setup import adjusted, from_toml
from hepposition.detector.usage import DESCRIPTIVE, STEP_NAMES, Step, use_of

TELESCOPE = hp.Setup.load("telescope")
TRACKS = Step.CLUSTERING | Step.TRACK_FINDING | Step.TRACK_MATCHING | Step.PLANE_FIGURES
TRIANGLE = [[0, 0], [300, 0], [0, 70]]


def declared(section=hp.Setup, prefix=""):
    """Yield each dotted key with its use, or None if it declares none."""
    for name, field in section.model_fields.items():
        kinds = (field.annotation, *nested(field.annotation))
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if inner and not use_of(field):
            yield from declared(inner[0], f"{prefix}{name}.")
        else:
            yield prefix + name, use_of(field)


def keys_in(findings):
    return sorted(key for finding in findings for key in finding.figures["keys"])


def test_each_key_declares_its_use():
    uses = dict(declared())
    assert [key for key, use in uses.items() if use is None] == []
    assert [key for key, use in uses.items() if not (use.steps & DESCRIPTIVE or use.instead)] == []
    assert set(STEP_NAMES) == set(Step)


def test_the_keys_that_others_need_exist():
    needed = {key for _, use in declared() if use.needs for key in use.needs.keys}
    for key in needed - set(hp.Setup.model_fields):
        assert Key.of(TELESCOPE, key.replace("plane.", "planes.0.")).name


def test_a_finding_names_the_key_the_reason_and_what_to_use():
    (found,) = check_keys(TELESCOPE.replace({"selection.isolation": 600}), TRACKS)
    assert found.code == "key-ignored"
    for words in ("selection.isolation", "triplet cuts", "tracking.window"):
        assert words in found.text


def test_the_users_keys_count_however_they_are_given(tmp_path):
    (tmp_path / "base.toml").write_text('base = "3master"\n[Selection]\nISOLATION = 600')
    (tmp_path / "top.toml").write_text('base = "base.toml"')
    preset = hp.Setup.load("3master")
    for setup in (
        hp.Setup.load(tmp_path / "top.toml"),
        hp.Setup.load(tmp_path / "top.toml").replace({"beam.angle": 3}),
        preset.replace({" Selection.Isolation": 600}),
        preset.replace({"selection": {"isolation": 600}}),
        hp.Setup(sensor=preset.sensor, selection={"isolation": 600}),
    ):
        # The preset's own selection.charge_quantile is ignored too, but is not the user's.
        assert keys_in(check_keys(setup, TRACKS)) == ["selection.isolation"]


def test_stored_default_and_internal_keys_are_not_the_users():
    changes = {"selection.isolation": 600, "sensor.trapping_scale": 2}
    given = TELESCOPE.replace(changes)
    assert keys_in(check_keys(given, TRACKS)) == sorted(changes)
    for setup in (
        from_toml(given.to_toml(), "run.root"),
        adjusted(TELESCOPE, changes),
        given.replace({"selection.isolation": 0, "sensor.trapping_scale": 1}),
    ):
        assert check_keys(setup, TRACKS) == []


def test_a_command_that_only_prepares_reports_no_key_of_the_shared_file(tmp_path):
    (tmp_path / "all.toml").write_text('base = "3master"\n[selection]\nisolation = 600')
    setup = hp.Setup.load(tmp_path / "all.toml").replace({"selection.window": 50})
    assert keys_in(check_keys(setup, Step.CLUSTERING, measures=False)) == ["selection.window"]


def test_a_roi_is_reported_on_telescope_planes_alone():
    found = check_keys(TELESCOPE.replace({"planes.*.roi": TRIANGLE}), TRACKS)
    assert keys_in(found) == [f"planes.{plane}.roi" for plane in (0, 1, 2, 4, 5, 6)]
    assert check_keys(TELESCOPE.replace({"planes.1.roi": TRIANGLE}), TRACKS)[0].plane == 1


def test_a_planes_own_cuts_are_reported_unless_it_is_a_dut_that_is_analysed():
    setup = TELESCOPE.replace({"planes.M26_0.cuts.tracks": "x < 0", "cuts.clusters": "size < 3"})
    setup = setup.replace({"planes.DUT.cuts.edge_distance": 80})
    assert keys_in(check_keys(setup, TRACKS | Step.DUT_FIGURES)) == ["planes.0.cuts.tracks"]
    assert keys_in(check_keys(setup, Step.TRIPLET_CUTS)) == [
        "cuts.clusters",
        "planes.0.cuts.tracks",
        "planes.3.cuts.edge_distance",
    ]


def test_a_trapping_model_needs_a_fluence_in_some_plane_even_if_it_is_the_default():
    for key in ("sensor.trapping", "planes.3.sensor.trapping"):
        setup = TELESCOPE.replace({key: "cms"})
        assert [found.code for found in check_keys(setup, TRACKS)] == ["trapping-ignored"]
        assert check_keys(setup.replace({"planes.3.sensor.fluence": 1e15}), TRACKS) == []


def test_simulation_keys_that_lack_what_they_need_change_no_hit():
    values = {
        "sensor.slices": 4,
        "sensor.cloud_width": 9,
        "sensor.delta_cut": 1e-4,
        "sensor.trapping": "mandic",
        "sensor.trapping_scale": 5,
        "sensor.trapping_scale_holes": 5,
        "sensor.field_slope": 0.5,
        "sensor.field_curvature": 0.5,
        "readout.pattern": 7,
        "beam.upstream_material": 0.5,
        "telescope.bremsstrahlung": True,
    }
    needing = {key for key, use in declared() if use.needs and use.steps == Step.SIMULATION}
    assert needing == {*values, "beam.spectrum"}
    reported = set()
    for preset in ("3master", "toy"):
        plain = hp.Setup.load(preset).replace({"beam.particle": "pi+", "beam.momentum": 5})
        ignored = keys_in(check_description(plain.replace(values)))
        with pytest.warns(hp.AnalysisWarning, match="ignored"):
            events = hp.simulate(plain.replace({key: values[key] for key in ignored}), 200, seed=1)
        assert events.hits.tolist() == hp.simulate(plain, 200, seed=1).hits.tolist()
        reported.update(ignored)
    assert reported == set(values)
