"""Every way into the chain gives the same number, also where masking changes it."""

import awkward as ak
import pytest
import uproot
from handmade import by_code, finds
from release.interface import printed

import hepposition as hp

SETUP = hp.Setup.load("3master")
EVENTS = 4000
HOT = {"plane": 1, "col": 160, "row": 39, "charge": 9e3}

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A simulated run in which a pixel at the beam's centre fires in every event."""
    hits = hp.simulate(SETUP, EVENTS, seed=2).hits
    path = tmp_path_factory.mktemp("hot") / "run.root"
    with uproot.recreate(path) as file:
        file["events"] = {
            f"hit_{key}": ak.concatenate([hits[key], [[value]] * EVENTS], axis=1)
            for key, value in HOT.items()
        }
    return path


@pytest.fixture(scope="module")
def events(run):
    return hp.read(run, SETUP)


def figures(result):
    keys = "estimator", "triplets", "reduced_rms", "reduced_rms_error", "intrinsic_resolution"
    found = result if isinstance(result, dict) else result.to_dict()
    return {key: found[key] for key in keys} | {"codes": set(by_code(found))}


@pytest.mark.parametrize("estimator", ["cog", "corrected"])
def test_command_job_and_call_in_memory_give_one_number(run, events, estimator):
    command = printed("resolution", run, "--setup", "3master", "--estimator", estimator)
    job = hp.jobs.resolution(run, SETUP, estimator=estimator)
    assert job.setup.planes[1].mask == ((HOT["col"], HOT["row"]),)
    assert figures(job) == figures(command)
    for given in (events, events.hits):
        assert figures(hp.resolution(given, SETUP, estimator=estimator)) == figures(command)


def test_the_single_steps_give_it_only_with_masking(events):
    def by_steps(setup):
        clusters = hp.cluster(events.hits, setup)
        return hp.resolution(hp.calibrate(clusters, setup, errors=False).apply(clusters), setup)

    whole = hp.resolution(events, SETUP)
    masked, unmasked = by_steps(hp.mask_hot_pixels(events.hits, SETUP)), by_steps(SETUP)
    assert masked.reduced_rms == whole.reduced_rms != unmasked.reduced_rms
    assert "masking-skipped" in by_code(unmasked).keys() - by_code(masked) - by_code(whole).keys()


@pytest.mark.parametrize("step", ["calibrate", "align", "triplets", "resolution"])
def test_a_single_step_says_that_masking_was_skipped(events, step):
    clusters, options = (
        hp.cluster(events.hits, SETUP),
        {"errors": False} if step == "calibrate" else {},
    )
    with finds("masking-skipped") as found:
        getattr(hp, step)(clusters, SETUP, **options)
    assert [(finding.plane, finding.figures) for finding in found] == [(1, {"pixels": 1})]


def test_masking_that_is_switched_off_is_not_missed(events):
    setup = SETUP.replace({"clustering.mask_hot_pixels": False})
    assert "masking-skipped" not in by_code(hp.resolution(hp.cluster(events.hits, setup), setup))
