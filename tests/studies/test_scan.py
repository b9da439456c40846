import csv
import json
import math
import os

import pytest
import uproot
from handmade import by_code, finds
from matplotlib.figure import Figure

import hepposition as hp
from hepposition.detector.keys import Key
from hepposition.jobs.scan import _listed
from hepposition.report import page, scan_files
from hepposition.studies.scan import storage
from hepposition.studies.scan.points import Point
from hepposition.studies.scan.result import MEASURED


@pytest.fixture(scope="module")
def pixel():
    return hp.Setup.load("pixel")


@pytest.fixture
def unsaved(monkeypatch):
    monkeypatch.setattr(page, "write", lambda *_: None)


def test_binary_pixels_give_the_pitch_over_root_12(cli, tmp_path):
    words = "--set", "sensor.cloud_width=0.01", "--set", "readout.noise=0", "--estimator", "cog"
    words += "--key", "sensor.pitch_x", "--values", "0.5 mm:1 mm:250 um", "--events", 4000
    result = cli("scan", "toy", *words, "--set", "beam.spot_x=5 mm", "-o", "out")
    for row, pitch in zip(result["rows"], (500, 750, 1000), strict=True):
        assert row["value"] == pitch
        assert row["resolution"] == pytest.approx(pitch / math.sqrt(12), rel=0.04)
    assert (result["optimum"]["cog"]["value"], result["optimum"]["cog"]["at_end"]) == (500, True)
    assert by_code(result)["scan-optimum-at-end"]["figures"] == {"estimator": "cog", "value": 500}

    widths = [row["resolution"] for row in result["rows"]]
    with (tmp_path / "out/scan.csv").open(encoding="utf-8") as stream:
        assert [float(row["resolution"]) for row in csv.DictReader(stream)] == widths
    with uproot.open(tmp_path / "out/scan.root") as file:
        assert file.classname_of("scan") == "TTree"
        table = file["scan"].arrays()
    assert table.resolution.tolist() == widths
    assert (table.optimum.tolist(), table.estimator.tolist()) == ([1, 0, 0], ["cog"] * 3)


def test_the_best_angle_shares_charge_between_two_pixels(pixel):
    result = hp.jobs.scan(
        pixel, "beam.angle", "0:20:5", estimators=["cog", "corrected"], events=4000
    )
    # atan(pitch / thickness) is 9.5°.
    assert [(best["value"], best["at_end"]) for best in result.optimum.values()] == [
        (10, False)
    ] * 2
    assert result.series["corrected"][0]["resolution"] < result.series["cog"][0]["resolution"]


def test_a_momentum_scan_returns_what_was_injected(master, seeds, check_pulls):
    alone = master.replace({"planes": [{}]})
    true = hp.jobs.scan(alone, "beam.momentum", [3], estimators="cog", events=200_000).rows[0]
    # Highland's angle at 1 GeV, half the gap as its lever, the tilt, and one plane of three.
    secant = 1 / math.cos(math.radians(8.75))
    angle = 0.0136 * math.sqrt(0.015 * secant) * (1 + 0.038 * math.log(0.015 * secant))
    scattering, pulls = angle * 10_000 * secant / math.sqrt(1.5), []
    for seed in seeds(5):
        options = {"estimators": "cog", "events": 6000, "seed": seed}
        result = hp.jobs.scan(master, "beam.momentum", "2, 3000 MeV, 5.6", **options)
        fit = result.momentum_fit["cog"]
        pulls.append(
            [
                (fit.intrinsic_resolution - true["resolution"]) / fit.intrinsic_resolution_error,
                (fit.scattering_coefficient - scattering) / fit.scattering_coefficient_error,
            ]
        )
    check_pulls(pulls, ("intrinsic", "scattering"))
    assert result.rows[0]["true_resolution"] == pytest.approx(true["resolution"], rel=0.05)
    assert len({row["mean_cluster_size"] for row in result.rows}) == 3


def test_slow_protons_are_fitted_against_beta_p(master, tmp_path):
    protons = master.replace({"beam.particle": "p"})
    result = hp.jobs.scan(protons, "beam.momentum", [1, 2, 20], events=6000, output=tmp_path)
    # At 1 GeV, β is 0.73: against p the scattering would come out a third too large.
    assert result.momentum_fit["corrected"].scattering_coefficient == pytest.approx(11.7, rel=0.06)
    assert 'alt="Momentum fit"' in (tmp_path / "index.html").read_text("utf-8")


def test_an_interrupted_scan_resumes_from_the_same_points_only(pixel, tmp_path, unsaved):
    def scan(setup=pixel, **options):
        options = {"events": 2000, "output": tmp_path, "overwrite": True} | options
        return hp.jobs.scan(setup, "beam.angle", [0, 10, 20], **options)

    def interrupt(step, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan(executor=hp.jobs.Executor(1, progress=interrupt))
    assert [path.name for path in tmp_path.iterdir()] == ["points"]
    resumed = scan(overwrite=False)
    assert (resumed.resumed, resumed.rows) == (2, scan(output=None).rows)
    next((tmp_path / "points").iterdir()).write_text('{"rows": [')
    assert scan().resumed == 2
    others = [scan(seed=1), scan(events=2001), scan(estimators="cog")]
    assert {other.resumed for other in (*others, scan(pixel.replace({"sensor.bias": 140})))} == {0}
    with pytest.raises(hp.InputError, match="--overwrite"):
        scan(overwrite=False)


def test_runs_are_measured_as_by_resolution_and_again_if_changed(simulated, cli, unsaved):
    runs = {angle: simulated({"beam.angle": angle}, 3000) for angle in (20, 9)}
    words = "scan", "3master", "--key", "beam.angle", "-o", "out", "--overwrite"
    words += tuple(f"--run={angle} deg={file}" for angle, file in runs.items())
    result = cli(*words)
    assert [row["value"] for row in result["rows"]] == [9, 20]
    assert result["rows"][1]["resolution"] == cli("resolution", runs[20])["resolution"]
    assert result["simulated"]
    os.utime(runs[9], (0, 0))
    assert cli(*words)["resumed"] == 1
    twice = [f"--run={value}={runs[9]}" for value in (0.5, 1)]
    assert "given twice" in cli("scan", "3master", "--key", "beam.angle", *twice, status=2)
    cuts = cli("scan", "3master", "--key", "selection.charge_quantile", *twice)["rows"]
    assert [row["selected"] for row in cuts] == pytest.approx([3000 / 8, 3000], rel=0.1)


def test_the_scatterings_systematic_stands_beside_every_intrinsic_resolution(
    master, simulated, tmp_path
):
    run, out = simulated({}, 3000), tmp_path / "out"

    def scan():
        options = {"runs": {8.75: run}, "output": out, "overwrite": True}
        return hp.jobs.scan(master, "beam.angle", **options)

    result, name = scan(), "intrinsic_resolution_systematic"
    expected = getattr(hp.jobs.resolution(run, master), name)
    with (out / scan_files.CSV).open(encoding="utf-8") as stream:
        assert float(next(csv.DictReader(stream))[name]) == expected > 0.25
    with uproot.open(out / scan_files.ROOT) as file:
        assert file["scan"][name].array().tolist() == [expected]
    assert f"± {expected:.2f}" in (out / "index.html").read_text("utf-8")
    bars, *_ = hp.plots(result)["intrinsic-resolution"].plot(Figure().subplots())
    ((_, low), (_, high)) = bars.lines[2][0].get_segments()[0]
    whole = math.hypot(expected, result.rows[0]["intrinsic_resolution_error"])
    assert (high - low) / 2 == pytest.approx(whole)

    # Release 0.1.0 stored no such column.
    (point,) = (out / "points").iterdir()
    (row,) = json.loads(point.read_text("utf-8"))["rows"]
    rows = [{key: row[key] for key in ("estimator", *MEASURED)}]
    point.write_text(json.dumps({"rows": rows, "warnings": [], "simulated": True}), "utf-8")
    with finds("scan-point-incomplete"):
        old = scan()
    assert (old.resumed, old.rows[0][name]) == (1, pytest.approx(expected))


def test_a_point_that_fails_is_named_and_the_rest_stand(pixel):
    with finds("scan-point-failed") as found:
        result = hp.jobs.scan(pixel, "sensor.bias", [0, 150], events=2000)
    assert [row["value"] for row in result.rows] == [150]
    assert found[0].figures == {"scan_values": [0]}
    assert "sensor.bias = 0: There is no result" in result.warnings[0]


def test_a_stored_point_keeps_its_findings_and_one_with_texts_alone_loads(
    master, tmp_path, unsaved
):
    def scan():
        options = {"estimators": "cog", "events": 200, "output": tmp_path, "overwrite": True}
        with pytest.warns(hp.AnalysisWarning):
            return hp.jobs.scan(master, "beam.angle", [20], **options)

    first, again = scan(), scan()
    assert (again.resumed, by_code(again)) == (1, by_code(first))
    figures = {"triplets": first.rows[0]["selected"], "scan_values": [20]}
    assert by_code(again)["few-triplets"]["figures"] == figures

    (file,) = (tmp_path / "points").iterdir()
    stored = json.loads(file.read_text("utf-8"))
    stored["warnings"] = [finding["text"] for finding in stored.pop("findings")]
    file.write_text(json.dumps(stored), "utf-8")
    old = scan()
    assert (old.resumed, old.warnings) == (1, first.warnings)
    assert set(by_code(old)) == {"scan-stored-warning"}


def test_a_new_key_changes_a_points_file_only_away_from_its_default(pixel, tmp_path):
    class LaterSensor(hp.Sensor):
        grain: float = 0.0

    class LaterPlane(hp.Plane):
        colour: str = "grey"

    class LaterSetup(hp.Setup):
        sensor: LaterSensor
        planes: tuple[LaterPlane, ...]
        cooling: LaterPlane = LaterPlane()

    def file(setup):
        return storage.file_of(Point(1.0, setup, ("cog",), events=100), tmp_path)

    keys = pixel.model_dump()
    changes = [
        {"sensor": keys["sensor"] | {"grain": 1}},
        {"planes": [keys["planes"][0] | {"colour": "red"}]},
        {"cooling": {"z": 1}},
    ]
    assert file(LaterSetup(**keys)) == file(pixel)
    assert len({file(LaterSetup(**keys | change)) for change in [{}, *changes]}) == 4


def test_a_momentum_scan_does_not_doubt_highlands_formula(master):
    slow, options = master.replace({"beam.momentum": 0.8}), {"estimators": "cog", "events": 3000}
    with finds("scattering-dominates"):
        hp.jobs.scan(slow, "beam.angle", [8.75], **options)
    assert not hp.jobs.scan(slow, "beam.momentum", [0.8, 5], **options).findings


def test_text_values_stay_text(pixel, tmp_path):
    names = ["=1+1", "_$a^$"]
    hp.jobs.scan(pixel, "name", names, estimators="cog", events=500, output=tmp_path)
    with (tmp_path / scan_files.CSV).open(encoding="utf-8") as stream:
        assert [row["value"] for row in csv.DictReader(stream)] == ["'=1+1", names[1]]
    with uproot.open(tmp_path / scan_files.ROOT) as file:
        assert file["scan"]["value"].array().tolist() == names


def test_a_cluster_gives_the_local_scan_and_fit(pixel, simulated, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
    with distributed.Client(
        host="127.0.0.1", protocol="tcp://", set_as_default=False, **options
    ) as client:
        both, run = (None, hp.jobs.Executor(scheduler=client)), simulated({}, 2000)
        scans = [
            hp.jobs.scan(pixel, "beam.angle", "0:20:10", events=2000, executor=e) for e in both
        ]
        fits = [hp.jobs.compare(run, fit="readout.gain", events=2000, executor=e) for e in both]
    assert scans[0].rows == scans[1].rows
    assert fits[0].to_dict() == fits[1].to_dict()


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("beam.angle", "-0.3:0.3:0.1", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ("beam.angle", "10:0:-4", [10, 6, 2]),
        ("readout.threshold", "0:1 ke:500 e,2000:2000:1", [0, 500, 1000, 2000]),
        ("sensor.temperature", "-20 C:20 C:20 C", [253.15, 273.15, 293.15]),
        ("planes.*.material", "1%:2%:1%", [0.01, 0.02]),
    ],
)
def test_ranges(pixel, key, text, values):
    assert list(_listed(text, Key.of(pixel, key))) == values


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("beam.angel --values 1", "Did you mean 'angle'"),
        ("beam.angle", "either --values"),
        ("beam.angle --values 0:30:0", "START:STOP:STEP"),
        ("beam.angle --values 30:0:5", "START:STOP:STEP"),
        ("beam.angle --values 0:30", "START:STOP:STEP"),
        ("beam.angle --values 1:30:5mrad", "all numbers or to none"),
        ("beam.angle --values 0:30V:5V", "no unit of an angle"),
        ("beam.angle --values 5,5deg", "given twice"),
        ("beam.angle --values 5,100", "85"),
        ("sensor.bias --values 0", "depletes nothing"),
        ("beam.angle --run a.root", "VALUE=FILE"),
        ("beam.angle --run 5=a.root", "no such file"),
    ],
)
def test_bad_input_is_refused(cli, monkeypatch, words, cause):
    monkeypatch.delattr("hepposition.studies.scan.points.measure_triplets")
    assert cause in cli("scan", "3master", "--key", *words.split(), status=2)
