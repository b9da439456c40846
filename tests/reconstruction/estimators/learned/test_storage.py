"""The same bits from a file, in any chunks, and with any number of workers."""

import dataclasses

import awkward as ak
import numpy as np
import pytest
import uproot
from reconstruction.expect import finds

import hepposition as hp
from hepposition.findings import collect

FIELDS = ["x", "y", "x_err", "y_err", "flags"]


def assert_same(first, second):
    for field in FIELDS:
        np.testing.assert_array_equal(ak.flatten(first[field]), ak.flatten(second[field]))


def test_chunks_and_their_order_change_no_bit(steep):
    parts = [slice(0, 0), slice(0, 1), slice(1, 777), slice(777, None)]
    pieces = [steep.calibration.apply(steep.clusters[part]) for part in parts]
    assert_same(ak.concatenate(pieces), steep.learned)
    assert_same(steep.calibration.apply(steep.clusters[::-1, ::-1])[::-1, ::-1], steep.learned)


def test_a_stored_calibration_gives_the_same_and_repeats_its_fallbacks(steep, tmp_path):
    hp.save_calibration(steep.calibration, tmp_path / "c.root")
    with finds("estimator-fallback", planes_x=[], planes_y=[0, 1, 2]):
        loaded = hp.load_calibration(tmp_path / "c.root")
    assert_same(loaded.apply(steep.clusters), steep.learned)
    with uproot.open(tmp_path / "c.root") as file:
        assert file["tables/learned/weights"].classname == "TH1D"


@pytest.mark.parametrize("name", ["weights", "bounds", "sign", "model"])
def test_damaged_networks_are_refused(steep, name):
    tables = dict(steep.calibration.tables)
    table = tables[f"learned/{name}"]
    tables[f"learned/{name}"] = table + 1 if name == "model" else table[..., :-1]
    with pytest.raises(hp.InputError, match="damaged"):
        dataclasses.replace(steep.calibration, tables=tables).apply(steep.clusters)


def test_jobs_agree_for_any_workers_and_with_the_calibration_in_memory(steep, tmp_path):
    run, stored, out = (tmp_path / name for name in ("run.root", "c.root", "out.root"))
    hp.jobs.simulate(steep.setup, len(steep.clusters), run, seed=1)
    with collect(mute=True):
        hp.jobs.calibrate(run, stored, estimator="learned", executor=hp.jobs.Executor(2))
        written = hp.jobs.reconstruct(run, out, calibration=stored, executor=hp.jobs.Executor(1))
        own = hp.jobs.resolution(run, estimator="learned", executor=hp.jobs.Executor(1))
        given = hp.jobs.resolution(run, calibration=stored)
        plain = hp.jobs.resolution(run, calibration=stored, estimator="corrected")
    assert own.reduced_rms == given.reduced_rms < 0.85 * plain.reduced_rms
    assert set(steep.calibration.fallbacks) <= set(written.warnings) & set(given.warnings)
    assert not set(steep.calibration.fallbacks) & set(plain.warnings)
    with uproot.open(out) as file:
        for name in ("x", "x_err"):
            found = ak.flatten(file["events"][f"cluster_{name}"].array())
            np.testing.assert_allclose(found, ak.flatten(steep.learned[name]), rtol=1e-6)


def test_files_train_from_their_truth_if_they_have_any(tmp_path):
    setup = hp.Setup.load("pixel").replace({"beam.angle": 20})
    hp.jobs.simulate(setup, 8000, tmp_path / "run.root")
    with collect(mute=True):
        written = hp.jobs.calibrate(
            tmp_path / "run.root", tmp_path / "c.root", estimator="learned", from_truth=True
        )
    assert "learned from truth" in written.details["error_source"]

    with uproot.recreate(tmp_path / "bare.root") as file:
        hits = hp.read(tmp_path / "run.root").hits
        file.mktree("events", {"hit": hits.type.content}).extend({"hit": hits})
    with pytest.raises(hp.InputError, match=r"bare\.root: there is no truth"):
        hp.jobs.calibrate(
            tmp_path / "bare.root", tmp_path / "d.root", setup, estimator="learned", from_truth=True
        )
    assert not (tmp_path / "d.root").exists()
