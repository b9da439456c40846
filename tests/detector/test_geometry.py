"""The transform and the list of scatterers, against Corryvreckan and closed forms."""

import csv
import math

import awkward as ak
import numpy as np
import pytest
import telescopes
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.detector import geometry, material
from hepposition.detector.files.corryvreckan_writer import geometry_text
from hepposition.detector.setup import triplet

ANGLE = st.floats(-35, 35)


def test_all_of_corryvreckans_points_agree(reference):
    setup = hp.Setup.load(reference("corryvreckan/transforms.geo"))
    names = [plane.name for plane in setup.planes]
    with reference("corryvreckan/transforms.csv").open(newline="") as table:
        rows = list(csv.DictReader(table))
    assert len(rows) == 98
    for row in rows:
        index = names.index(row["detector"])
        sensor, pixel = setup.sensor_of(index), np.array([float(row["col"]), float(row["row"])])
        local = (pixel - np.subtract(sensor.shape, 1) / 2) * sensor.pitch
        expected = [1000 * float(row[f"global_{name}"]) for name in "xyz"]
        np.testing.assert_allclose(
            geometry.pose_of(setup, index).to_global(*local), expected, rtol=0, atol=1e-6
        )


@given(
    angles=st.tuples(ANGLE, ANGLE, ANGLE),
    mode=st.sampled_from(["xyz", "zyx", "zxz"]),
    slope=st.floats(-0.1, 0.1),
)
def test_a_ray_through_a_point_of_the_plane_crosses_it_there(angles, mode, slope):
    keys = {"orientation": angles, "orientation_mode": mode, "offset_x": 700, "scale_y": 1.1}
    pose = geometry.pose_of(telescopes.layout(**{f"planes.1.{k}": v for k, v in keys.items()}), 1)
    direction = np.array([slope, 0.02, 1])
    start = pose.to_global(1234.0, -567.0) - 80_000 * direction
    np.testing.assert_allclose(pose.crossing(start, direction), [1234, -567], atol=1e-6)


@given(beam=st.tuples(ANGLE, ANGLE), tilts=st.tuples(ANGLE, ANGLE))
def test_tilts_add_to_the_beams_angles(beam, tilts):
    keys = dict(
        zip(
            ("beam.angle", "beam.angle_y", "planes.1.tilt_x", "planes.1.tilt_y"),
            beam + tilts,
            strict=True,
        )
    )
    found = geometry.incidence(telescopes.layout(**keys), 1)
    np.testing.assert_allclose(found, np.tan(np.radians(np.add(beam, tilts))), atol=1e-12)


@given(
    angles=st.tuples(ANGLE, ANGLE, ANGLE),
    mode=st.sampled_from(["xyz", "zyx", "zxz"]),
    mirror=st.booleans(),
)
def test_a_written_geometry_gives_the_same_planes(tmp_path_factory, angles, mode, mirror):
    keys = {
        "orientation": angles,
        "orientation_mode": mode,
        "mirror_x": mirror,
        "tilt_y": 7,
        "offset_y": -31.5,
    }
    setup = telescopes.layout(**{f"planes.3.{k}": v for k, v in keys.items()}, **{"beam.angle": 10})
    file = tmp_path_factory.getbasetemp() / "written.geo"
    file.write_text(geometry_text(setup, 2, {}))
    again = hp.Setup.load(file)
    expected = (
        geometry.pose_of(setup, 3)
        .turned(geometry.to_beam_frame(setup))
        .to_global([900, 0], [0, 900])
    )
    np.testing.assert_allclose(
        geometry.pose_of(again, 3).to_global([900, 0], [0, 900]), expected, atol=1e-4
    )
    assert (again.planes[3].role, again.alignment.reference) == ("dut", "plane_2")


@pytest.mark.parametrize(
    "name",
    ["mimosa26_telescope", "timepix3_telescope_final", "timepix3_telescope_with_atlaspix_final"],
)
def test_corryvreckans_own_geometries_load_and_are_written_back_whole(reference, tmp_path, name):
    file = reference(f"corryvreckan/geometry_{name}.conf")
    setup = hp.Setup.load(file)
    assert len(setup.planes) + len(setup.telescope.other_devices) == file.read_text().count(
        "\n["
    ) + file.read_text().startswith("[")
    (tmp_path / "again.geo").write_text(geometry_text(setup, 0, {}))
    again = hp.Setup.load(tmp_path / "again.geo")
    assert again.telescope == setup.telescope
    for old, new in zip(setup.planes, again.planes, strict=True):
        assert (new.name, new.role, new.roi) == (old.name, old.role, old.roi)
        assert new.corryvreckan["type"] == old.corryvreckan["type"]


def test_the_simulation_crosses_a_turned_plane_where_a_line_does():
    changes = {
        "telescope.air": False,
        "planes.*.material": 0,
        "beam.divergence": "20 mrad",
        "beam.angle": 5,
    }
    changes |= {"planes.3.orientation": [25, 30, 10], "planes.3.offset_x": 300}
    setup = hp.Setup.load("telescope").replace(
        changes | {f"planes.{i}.z": 3000 * i for i in range(7)}
    )
    truth = hp.simulate(setup, 200, seed=1).truth
    truth = truth[ak.num(truth) == 7]
    first, last, dut = (geometry.pose_of(setup, i) for i in (0, 6, 3))
    start, end = (
        pose.to_global(truth.x[:, i].to_numpy(), truth.y[:, i].to_numpy())
        for pose, i in ((first, 0), (last, 6))
    )
    np.testing.assert_allclose(
        dut.crossing(start, end - start).T, [truth.x[:, 3], truth.y[:, 3]], atol=1e-6
    )


def test_a_passive_plane_scatters_and_gives_no_hit():
    plain = hp.Setup.load("3master").replace({"telescope.material": 0, "readout.noise_hits": 1e-5})
    planes = [
        *(plane.model_dump() for plane in plain.planes),
        {"z": 10_000, "role": "passive", "material": 0.1},
    ]
    events = hp.simulate(setup := plain.replace({"planes": planes}), 4000, seed=1)
    assert ak.max(events.hits.plane) == ak.max(events.truth.plane) == 2
    assert triplet(setup) == (0, 1, 2)
    x = events.truth.x[ak.num(events.truth) == 3].to_numpy()
    # A kink halfway between A and B moves the residual by its angle times 5 mm, in a turned plane.
    angle = material.scattering_angle(setup.beam, 0.1 / math.cos(math.radians(8.75)))
    expected = angle * 5000 / math.cos(math.radians(8.75))
    assert np.std((x[:, 0] + x[:, 2]) / 2 - x[:, 1]) == pytest.approx(expected, rel=0.04)


def test_sensors_side_by_side_are_one_layer_and_sensors_back_to_back_are_two():
    setup = telescopes.layout(
        (0, 100, 100, 200, 200), (), **{"planes.1.offset_x": -10_000, "planes.2.offset_x": 10_000}
    )
    assert geometry.layers(setup, range(5)) == [[0], [1, 2], [3], [4]]
    assert sum(layer.material for layer in material.between(setup, range(5))) == pytest.approx(0.01)
    with pytest.raises(hp.InputError, match="planes 1 and 2 have equal z"):
        triplet(setup)
