"""Runs that break the simple error model: hidden material, a parallel beam, an error near 0."""

import numpy as np
import pytest
import telescopes
from handmade import by_code
from toy_beam import DUT, MIMOSA, MM, PIXELS, around, make_run

import hepposition as hp
from hepposition.testbeam.tracking.deconvolution import without_gaussian
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import if_determined
from hepposition.testbeam.tracking.layout import layout_of
from hepposition.testbeam.tracking.walls import walls_of

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

FINE = PIXELS.but(pitch=(25.0, 25.0), shape=(800, 400))
TIMEPIX = PIXELS.but(
    role="telescope",
    pitch=(55.0, 55.0),
    shape=(256, 256),
    thickness=300.0,
    material=0.026,
    diffusion=5.0,
    threshold=0.045,
    orientation=(9.0, 9.0, 0.0),
)


def analysed(planes, events=6000, **options):
    run = make_run(planes, events, **options)
    return run, hp.analyse(run.hits, run.setup, estimator="cog")


def pulls(run, result, planes):
    return np.array(
        [
            telescopes.pull(
                result.planes[plane], f"resolution_{name}", run.truth[plane].resolution(axis)
            )
            for plane in planes
            for axis, name in enumerate("xy")
        ]
    )


def in_a_box(material, role="hidden"):
    """A DUT with a wall 70 mm before it, and one 70 mm behind it."""
    walls = [MIMOSA.but(z=z * MM, role=role, material=material) for z in (130, 270)]
    return [*around(FINE, gap=50 * MM, dut_gap=100 * MM), *walls]


def test_the_nodes_that_stand_for_a_wall_scatter_as_it_does():
    layout = layout_of(telescopes.layout())
    walls = walls_of(layout)
    assert (walls.s.min(), walls.s.max()) == (300 * MM, 340 * MM)
    coefficients = np.random.default_rng(0).normal(size=len(layout.s))

    def squared_levers(s):
        return ((layout.s - s[:, None]).clip(0) @ coefficients) ** 2

    assert walls.as_nodes @ squared_levers(layout.node_s) == pytest.approx(squared_levers(walls.s))


@pytest.mark.parametrize("material", [0.002, 0.004])
def test_a_box_that_the_setup_lacks_is_measured_and_named(material):
    run, result = analysed(in_a_box(material))
    assert abs(pulls(run, result, range(1, 6))).max() < 3
    # The pointing of 7 µm leaves a statistical uncertainty of about 0.25 µm.
    dut = result.planes[DUT]
    assert np.hypot(dut.resolution_x_error, dut.resolution_x_systematic) < 0.4
    finding = by_code(result)["material-missing"]
    assert finding["plane"] == DUT
    assert '"passive"' in finding["text"]
    # The tracks measure this product better than either factor.
    figures = finding["figures"]
    moment = figures["material"] * figures["distance"] ** 2
    assert moment == pytest.approx(2 * material * (70 * MM) ** 2, rel=0.5)


def test_a_box_of_passive_planes_is_not_missing():
    run, result = analysed(in_a_box(0.004, role="passive"))
    assert "material-missing" not in by_code(result)
    assert abs(pulls(run, result, range(1, 6))).max() < 3


def test_hidden_material_in_random_setups():
    found = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        gap = random.uniform(30, 100) * MM
        before, behind = random.uniform(30, 120, 2) * MM
        places = np.cumsum([0, gap, gap, before, behind, gap, gap]).tolist()
        dut = FINE.but(stated={"material": FINE.material / random.uniform(1, 3)})
        planes = [plane.but(z=z) for plane, z in zip(around(dut), places, strict=True)]
        for z in random.uniform(places[DUT - 1], places[DUT + 1], 1 + seed % 2):
            planes.append(MIMOSA.but(z=z, role="hidden", material=10 ** random.uniform(-3, -2)))
        found.extend(pulls(*analysed(planes, 4000, seed=seed), [DUT]))
    assert np.abs(found).max() < 3
    # Eight pulls give their rms to 25 %.
    assert 0.4 < np.sqrt(np.mean(np.square(found))) < 1.6


@pytest.mark.parametrize(
    ("telescope", "dut"),
    [(TIMEPIX, PIXELS), (TIMEPIX, TIMEPIX.but(role="dut")), (MIMOSA, MIMOSA.but(role="dut"))],
)
def test_a_parallel_beam_gives_the_right_resolutions(telescope, dut):
    planes = around(dut, telescope, gap=25 * MM, dut_gap=40 * MM)
    run, result = analysed(planes, 4000, momentum=120, divergence=5e-5, rotation=0.1)
    assert {0, 1, 2} <= set(by_code(result)["hit-errors-correlated"]["figures"]["planes"])
    assert not any("Check the material" in finding.text for finding in result.findings)
    assert abs(pulls(run, result, range(7))).max() < 3
    # A fit that takes the errors as independent is off by about 30 %.
    for plane in result.planes[1:6]:
        assert plane.resolution_x == pytest.approx(run.truth[plane.plane].resolution(), rel=0.1)


@pytest.mark.parametrize("pointing", [5.0, 5.2, 5.5, 7.0, 15.0])
def test_a_pointing_as_wide_as_the_residual_gives_no_resolution(pointing):
    residuals = np.random.default_rng(0).normal(0, 5, 5000)
    estimate = without_gaussian(residuals, 25.0, Estimate(pointing, 0.02, 0.02))
    # The residual's variance is known to 25 µm² · √(2/5000) = (0.7 µm)².
    assert estimate.uncertainty > 0.25
    assert if_determined(estimate) is None


def test_zero_without_an_uncertainty_is_no_measurement():
    assert if_determined(Estimate(0.0, 0.0, 0.0)) is None


def test_a_dut_that_is_far_better_than_the_pointing_gets_an_upper_limit():
    setup = telescopes.layout((0, 50, 100, 200, 300, 350, 400))
    run = telescopes.run(setup, 3000, sigma=[3, 3, 3, 0.2, 3, 3, 3])
    result = hp.analyse(run.clusters, setup, estimator="cog")
    dut = result.planes[DUT]
    assert (dut.resolution_x, dut.resolution_y) == (None, None)
    assert [row["resolution"] for row in dut.sizes_x] == [None]
    found = [each for each in result.findings if each.code == "resolution-upper-limit"]
    (finding,) = [each for each in found if each.plane == DUT]
    limits = [finding.figures["limit_x"], finding.figures["limit_y"]]
    assert 0.2 < min(limits) <= max(limits) < dut.residual_x
