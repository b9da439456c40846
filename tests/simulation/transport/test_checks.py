"""Fluences, fields and tables that make no sense, and those outside a model's range."""

import numpy as np
import pytest

import hepposition as hp
from hepposition.detector.ignored import check_description
from hepposition.simulation import Simulator

PIXEL = hp.Setup.load("pixel")
IRRADIATED = {"fluence": 2e15, "bias": 800, "temperature": "-20 °C"}
TABLE = ((0.0, 1.5), (75.0, 0.5), (150.0, 1.5))


def sensor(**keys):
    return PIXEL.replace({f"sensor.{key}": value for key, value in keys.items()})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fluence": -1e15}, "greater than or equal to 0"),
        ({"fluence": 2.1}, "power of ten"),
        ({"fluence": 1e25}, "no fluence"),
        ({"fluence": float("nan")}, "finite"),
        ({"fluence": "2e15 Gy"}, "no unit of a fluence"),
        ({"trapping": "hamburg"}, "ljubljana"),
        ({"field": "doublepeak"}, "Did you mean 'double-peak'"),
        ({"field": "absent.csv"}, "absent.csv"),
        ({"field": 3}, "expected linear or double-peak"),
        ({"field": "double-peak", "field_slope": 1.2}, "negative at 100% of the depth"),
        ({"field": "double-peak", "field_curvature": 2.1}, "negative at 50% of the depth"),
        ({"field": "double-peak", "field_curvature": -1.1}, "negative at"),
        ({"field": []}, "2 rows or more"),
        ({"field": [[0, 1, 2], [150, 1, 2]]}, "rows such as"),
        ({"field": [[0, 1], [150, -1]]}, "negative at 150 µm"),
        ({"field": [[0, 0], [150, 0]]}, "0 everywhere"),
        ({"field": [[0, 0], [150, 0], [151, 1]]}, "0 everywhere"),
        ({"field": [[0, 1], [150, float("inf")]]}, "infinity"),
        ({"field": [[150, 1], [0, 1]]}, "must rise"),
        ({"field": [[0, 1], [0.015, 1]]}, "runs from 0 to 0.015 µm"),
        ({"field": [[-75, 1], [75, 1]]}, "from 0 at the pixels"),
        ({"field": [[0, 0], [50, 0], [150, 3]]}, "that layer conducts"),
        ({"bias": 0, "fluence": 1e15}, "depletes nothing"),
        ({"integration_time": 0}, "greater than 0"),
    ],
)
def test_what_makes_no_sense_is_refused_with_its_cause(keys, cause):
    with pytest.raises(hp.InputError, match=cause):
        Simulator(sensor(**keys))


@pytest.mark.parametrize(
    ("keys", "codes"),
    [
        (IRRADIATED, []),
        ({"trapping": "mandic"}, ["trapping-ignored"]),
        ({"trapping_scale": 2}, ["trapping-ignored"]),
        ({"trapping_scale_holes": 1}, ["trapping-ignored"]),
        (IRRADIATED | {"fluence": 3.1e15}, ["trapping-out-of-range"]),
        (IRRADIATED | {"fluence": 1e13}, ["trapping-out-of-range"]),
        (IRRADIATED | {"trapping": "ljubljana", "fluence": 2e14}, []),
        (IRRADIATED | {"trapping": "ljubljana"}, ["trapping-out-of-range"]),
        (IRRADIATED | {"trapping": "dortmund", "fluence": 8.9e14}, []),
        (IRRADIATED | {"trapping": "dortmund"}, ["trapping-out-of-range"]),
        (IRRADIATED | {"trapping": "mandic", "fluence": 1e16, "field": "double-peak"}, []),
        (IRRADIATED | {"trapping": "mandic"}, ["trapping-out-of-range"]),
        (IRRADIATED | {"temperature": 200}, ["trapping-temperature"]),
        (IRRADIATED | {"bias": 150}, ["field-of-new-sensor"]),
        (IRRADIATED | {"bias": 150, "doping": 3e13}, ["under-depleted"]),
        (IRRADIATED | {"field_slope": 0.3}, ["field-shape-ignored"]),
        (IRRADIATED | {"carrier_statistics": True}, []),
        (
            IRRADIATED | {"carrier_statistics": True, "thickness": 500, "field": "double-peak"},
            ["trapping-not-drawn"],
        ),
        ({"field": TABLE}, []),
        ({"field": TABLE, "bias": 200}, ["field-table-rescaled"]),
        (
            {"bias": 40, "fluence": 1e12, "trapping": "dortmund"},
            ["under-depleted", "bulk-may-conduct"],
        ),
    ],
)
def test_the_findings(keys, codes, findings_of):
    assert list(findings_of(Simulator, sensor(**keys))) == codes


def test_a_finding_has_its_plane_and_figures(findings_of):
    setup = hp.Setup.load("3master").replace({"planes.2.sensor.thickness": 300})
    found = findings_of(Simulator, setup)["under-depleted"]
    # U = q N d² / 2ε
    expected = {"depletion_voltage": 313.2}
    assert (found.plane, found.figures) == (2, pytest.approx(expected, abs=0.1))
    assert not findings_of(hp.charge_collection, setup, plane=0)


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5\n75\t0.5  # the middle\n\n150 1.5",
        "depth,field\r\n0,1.5\r\n75,0.5\r\n150,1.5\r\n",
        '\ufeff"u (mm)";"E (V/cm)"\n0; 15000\n0.075; 5e3\n0.15; 15000\n',
        "Depth [um], E [kV/cm]\n0, 15\n75, 5\n150, 15\n",
        "sep=,\nTCAD cut (preliminary) at 150\nE [V/m],z [um]\n1.5e6,0\n5e5,75\n1.5e6,150\n,\n",
        "# depth [um] field [V/cm]\n0.0e+00 1.5e+04\n7.5e+01 5.0e+03\n1.5e+02 1.5e+04\n",
    ],
)
def test_a_tables_file_is_read_into_the_set_up(text, tmp_path):
    (tmp_path / "field.txt").write_text(text, "utf-8")
    planes = '[[planes]]\nz = 0\n[[planes]]\nz = 1e4\nsensor.field = "field.txt"'
    (tmp_path / "dut.toml").write_text(f'base = "pixel"\n{planes}', "utf-8")
    setup = hp.Setup.load(tmp_path / "dut.toml")
    assert sensor(field=tmp_path / "field.txt").sensor == setup.sensor_of(1)
    assert np.allclose(setup.sensor_of(1).field, TABLE)
    # What is stored needs the file no more.
    (tmp_path / "field.txt").unlink()
    (tmp_path / "stored.toml").write_text(setup.to_toml(), "utf-8")
    assert hp.Setup.load(tmp_path / "stored.toml").sensor_of(1) == setup.sensor_of(1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "2 rows or more"),
        ("0 1\n75 x\n150 1", "line 2.*no number"),
        ("0 1\n75 nan\n150 1", "line 2.*no number"),
        ("0;1,5\n150;1,5", "decimal comma"),
        ("0 1 2\n150 1 2", "expected 2 numbers"),
        ("0 -1\n150 -1", "magnitude"),
        ("0 1\n#DIV/0! 3\n150 1", "line 2.*spreadsheet"),
        ("z E\nn/a 1\n1 1\n150 1", "line 2.*no number"),
        ("z [um], E [V]\n0, 1\n150, 1", "no unit of an electric field"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(text, cause, tmp_path):
    (tmp_path / "field.txt").write_text(text, "utf-8")
    with pytest.raises(hp.InputError, match=rf"field\.txt.*{cause}"):
        sensor(field=tmp_path / "field.txt")


def test_new_planes_may_share_the_trapping_model_of_an_irradiated_one():
    setup = hp.Setup.load("3master").replace({"sensor.trapping": "dortmund"})
    keys = {f"planes.1.sensor.{key}": x for key, x in (IRRADIATED | {"fluence": 5e14}).items()}
    assert not list(check_description(setup.replace(keys)))
    assert [found.figures["keys"] for found in check_description(setup)] == [["sensor.trapping"]]
