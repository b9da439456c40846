"""correctionlib's own schema and evaluator, on what we export."""

import dataclasses

import awkward as ak
import correctionlib
import numpy as np
import pytest
import typer
from correctionlib.schemav2 import CorrectionSet
from handmade import hits_of
from reconstruction.expect import finds
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli import commands
from hepposition.cli.running import command
from hepposition.jobs.export import export


def assert_reproduced(calibration, clusters, path, errors=True):
    CorrectionSet.model_validate_json(path.read_text())
    theirs = correctionlib.CorrectionSet.from_file(str(path))
    ours = ak.flatten(calibration.apply(clusters))
    for name in "xy":
        plane, size, charge, cog, position, error = (
            ours[field].to_numpy()
            for field in ("plane", f"size_{name}", "charge", f"{name}_cog", name, f"{name}_err")
        )
        found = theirs.compound[name].evaluate(plane, size, cog)
        np.testing.assert_allclose(found, position, rtol=0, atol=1e-7)
        assert (f"{name}_err" in list(theirs)) == errors
        if errors:
            found = theirs[f"{name}_err"].evaluate(plane, size, charge, found)
            np.testing.assert_allclose(found, error, rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "changes"),
    [
        ("corrected", {"beam.angle": 3}),
        ("cog", {}),
        # Few codes put many clusters on a pixel's border. The pitch is not exact in binary.
        (
            "corrected",
            {
                "readout.adc_edges": [660, 3000, 6000, 9000],
                "sensor.pitch_x": 29.24,
                "sensor.columns": 511,
            },
        ),
    ],
)
def test_evaluator_reproduces_positions_and_errors(tmp_path, estimator, changes):
    setup = hp.Setup.load("3master").replace(changes)
    clusters = hp.cluster(hp.simulate(setup, 5000, seed=1), setup)
    calibration = hp.calibrate(clusters, setup, estimator=estimator)
    exported = export(calibration, tmp_path / "c.json")
    assert exported.corrections == ("x", "x_err", "y", "y_err")
    assert_reproduced(calibration, clusters, tmp_path / "c.json")
    extreme = hits_of([(0, col, 3, 1e13 + col * 1e11) for col in range(40)], [(2, 5, 5, 0.001)])
    assert_reproduced(calibration, hp.cluster(extreme, setup), tmp_path / "c.json")


def test_thin_planes_and_missing_errors_are_said(tmp_path):
    setup = hp.Setup.load("toy")
    clusters = hp.cluster(hp.simulate(setup, 300, seed=1), setup)
    with finds("too-few-clusters"):
        calibration = hp.calibrate(clusters, setup, errors=False)
    with finds("no-hit-uncertainties"):
        assert len(export(calibration, tmp_path / "c.json").warnings) == 2
    assert_reproduced(calibration, clusters, tmp_path / "c.json", errors=False)


def test_command_writes_and_refuses(steep, tmp_path):
    app = typer.Typer()
    app.command()(command(commands.export))
    plain = dataclasses.replace(steep.calibration, estimator="corrected", fallbacks=())
    hp.save_calibration(plain, tmp_path / "plain.root")
    hp.save_calibration(steep.calibration, tmp_path / "learned.root")

    def run(source, target, *flags):
        return CliRunner().invoke(
            app, [str(tmp_path / source), "-o", str(tmp_path / target), *flags]
        )

    assert run("plain.root", "c.json").exit_code == 0
    assert_reproduced(plain, steep.clusters[:500], tmp_path / "c.json")
    assert run("plain.root", "c.json").exit_code == 2
    assert run("plain.root", "c.json", "--overwrite").exit_code == 0
    assert run("plain.root", "plain.root", "--overwrite").exit_code == 2
    assert run("missing.root", "d.json").exit_code == 2
    refused = run("learned.root", "d.json")
    assert refused.exit_code == 2
    assert "learned.root: The estimator 'learned' cannot be exported" in refused.stderr
    assert not (tmp_path / "d.json").exists()
