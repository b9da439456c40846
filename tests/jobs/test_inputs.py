"""No job replaces a file that it reads, or is silent about a set-up that a file contradicts."""

from pathlib import Path

import pytest
from handmade import by_code

import hepposition as hp
from hepposition.chain.carried import check_carried
from hepposition.detector.contradictions import contradictions
from hepposition.detector.files.corryvreckan_writer import geometry_text

MASTER = hp.Setup.load("3master")
FILES = {
    "top.toml": 'base = "sub/middle.toml"\n[sensor]\nfield = "field.toml"',
    "sub/middle.toml": 'base = "geometry.toml"\n[beam]\nspectrum = "spectrum.toml"\n'
    '[input.roi]\nalignment = "alignment.toml"',
    "sub/geometry.toml": geometry_text(MASTER, 0, {1: "/another/machine/mask.toml"}),
    "sub/mask.toml": "p 1 2",
    "sub/spectrum.toml": "START\n1 10 2e5\n2 1000 2e5",
    "sub/alignment.toml": "alignxA 0\n" + "".join(f"gain{p} /old/gain.toml\n" for p in "ABC"),
    "sub/gain.toml": "0 0 1 1 1 1",
    "field.toml": "0 1\n150 1",
}
JOBS = {
    "simulate": lambda run, output, setup: hp.jobs.simulate(setup, 9, output, overwrite=True),
    "compare": lambda run, output, setup: hp.jobs.compare(
        run, setup, output=output, overwrite=True
    ),
} | {
    name: lambda *given, name=name: getattr(hp.jobs, name)(*given, overwrite=True)
    for name in ("calibrate", "reconstruct", "convert", "align", "track")
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files end in .toml, which every job takes as its output."""
    monkeypatch.chdir(tmp_path)
    Path("sub").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text, "utf-8")
    yield tmp_path
    assert {name: (tmp_path / name).read_text("utf-8") for name in FILES} == FILES


@pytest.mark.parametrize("job", JOBS)
def test_no_file_of_a_loaded_setup_is_replaced(folder, small_file, monkeypatch, job):
    setup = hp.Setup.load("top.toml").replace({"beam.angle": 3})
    monkeypatch.chdir("sub")
    for name in FILES:
        with pytest.raises(hp.InputError, match="also an input"):
            JOBS[job](small_file, folder / name, setup)


@pytest.mark.parametrize("job", ["resolution", "analyse", "compare", "scan"])
def test_a_report_replaces_no_input(folder, command, small_file, job):
    Path("index.html").write_text("p 1 2")
    scan = "3master", "--key", "planes.0.mask", "--values", "index.html"
    given = scan if job == "scan" else (small_file, "--set", "planes.0.mask=index.html")
    assert "also an input" in command(job, *given, "--report", ".", "--overwrite", fails=True)
    assert Path("index.html").read_text() == "p 1 2"


def test_the_command_refuses_them_by_any_name(folder, command, small_file):
    Path("link.toml").symlink_to("sub/mask.toml")
    for output in ("top.toml", "sub/../sub/middle.toml", "link.toml"):
        words = "align", small_file, "--setup", "top.toml", "-o", output, "--overwrite"
        assert "also an input" in command(*words, fails=True)


def test_what_a_files_own_setup_names_is_kept(folder):
    setup = hp.Setup.load("toy").replace({"beam.spectrum": "sub/spectrum.toml"})
    # The toy model has a fixed charge. The file that the key names is kept all the same.
    with pytest.warns(hp.AnalysisWarning, match="beam.spectrum is ignored"):
        hp.jobs.simulate(setup, 5, "run.root")
    with pytest.raises(hp.InputError, match="also an input"):
        hp.jobs.reconstruct("run.root", "sub/spectrum.toml", overwrite=True)
    assert hp.jobs.simulate(hp.read("run.root").setup, 7, "run.root", overwrite=True).events == 7


def test_a_calibration_is_kept_whether_it_is_named_or_loaded(folder, small_file):
    hp.jobs.calibrate(small_file, "c.root", estimator="cog")
    for calibration in ("c.root", hp.load_calibration("c.root")):
        with pytest.raises(hp.InputError, match="also an input"):
            hp.jobs.reconstruct(small_file, "c.root", calibration=calibration, overwrite=True)
        with pytest.raises(hp.InputError, match="also an input"):
            hp.jobs.export(calibration, "c.root", overwrite=True)


def test_the_other_planes_roi_text_is_kept(folder):
    for plane in "aBc":
        Path(plane).mkdir()
        Path(plane, "roi1.dat").write_text("START\n1 E 0\n")
    with pytest.raises(hp.InputError, match="also an input"):
        hp.jobs.convert("a/roi1.dat", "B/roi1.dat", MASTER, overwrite=True)


def test_a_whole_number_may_have_an_exponent(command):
    assert command("simulate", "toy", "-o", "a.root", "--events", "1.5e1")["events"] == 15
    for text in ("1.5", "20.000", "1e-1", "1.25e1"):
        assert "no whole number" in command(
            "simulate", "toy", "-o", "b", "--events", text, fails=True
        )


def loaded(tmp_path, changes):
    """The preset with these changes, as a user's own file."""
    (tmp_path / "mine.toml").write_text(MASTER.replace(changes).to_toml(), "utf-8")
    return hp.Setup.load(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({"beam.momentum": 2}, ["beam.momentum"]),
        ({"beam.particle": "proton"}, ["beam.particle"]),
        ({"beam.angle": 0}, ["beam.angle"]),
        ({"sensor.pitch_x": 100, "sensor.pitch_y": 25}, ["sensor.pitch_x", "sensor.pitch_y"]),
        ({"planes.1.readout.threshold": 2500}, ["planes.1.readout.threshold"]),
        ({"sensor.magnetic_field": 3}, ["sensor.magnetic_field"]),
        ({"telescope.material": 0.005}, ["telescope.material"]),
        ({"planes.1.material": 0.005}, ["planes.1.material"]),
        ({"planes.1.z": "21 mm"}, ["planes.1.z − planes.0.z"]),
        ({"planes.1.tilt_x": 20}, ["planes.1: angle to the beam"]),
        ({"planes.0.offset_x": 300, "planes.2.rotation": 2, "planes.1.z": 20_100}, []),
        ({"planes.0.z": -20_000, "planes.1.z": 0, "planes.2.z": 20_000}, []),
        ({"selection.charge_quantile": 1, "planes.0.mask": [[1, 2]], "name": "mine"}, []),
        ({"beam.particle": "electron", "beam.momentum": "5600 MeV", "sensor.bias": "none"}, []),
    ],
)
def test_what_contradicts_a_file(small_file, tmp_path, changes, keys):
    found = list(check_carried(small_file, loaded(tmp_path, changes)))
    assert [finding.figures["keys"] for finding in found] == [keys] * bool(keys)
    assert not list(check_carried(small_file, MASTER.replace(changes)))


@pytest.mark.parametrize("preset", ["3master", "3master-full", "telescope"])
@pytest.mark.parametrize("mounting", ["planes", "whole"])
def test_a_setups_own_geometry_does_not_contradict_it(tmp_path, preset, mounting):
    setup = hp.Setup.load(preset).replace({"telescope.mounting": mounting, "beam.angle": 25})
    (tmp_path / "a.geo").write_text(geometry_text(setup, 0, {}))
    assert contradictions(hp.Setup.load(tmp_path / "a.geo"), setup, complete=True) == []


def test_what_a_measured_file_leaves_open_may_be_added(tmp_path):
    fuller = loaded(tmp_path, {"sensor.doping": 1e12, "telescope.air": True})
    assert contradictions(fuller, MASTER, complete=False) == []
    assert len(contradictions(fuller, MASTER, complete=True)) == 2


def test_the_command_warns_of_a_contradiction_but_not_of_set(command, small_file, tmp_path):
    loaded(tmp_path, {"beam.momentum": 2, "sensor.bias": 50})
    words = "convert", small_file, "-o", "a.root", "--setup", "mine.toml"
    found = by_code(command(*words, "--set", "sensor.bias=60"))["setup-contradicts-file"]
    assert found["figures"] == {"keys": ["beam.momentum"], "given": [2], "carried": [5.6]}
