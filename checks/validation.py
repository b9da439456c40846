"""Prints the tables of docs/validation.md. Those of measured data need the reference files."""

import os
import warnings
from pathlib import Path

import awkward as ak
import numpy as np

import hepposition as hp

SETUPS = Path(__file__).parents[1] / "testbeam"
MASTER = hp.Setup.load("3master")


def row(*cells):
    print(
        "|",
        " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
    )


def simulated(setup, events, seed=1):
    run = hp.simulate(setup, events, seed=seed)
    return hp.match_truth(hp.cluster(run, setup), run.truth, setup)


def corrected(clusters, setup):
    return hp.calibrate(clusters, setup, errors=False).apply(clusters)


def truth(clusters, setup):
    middle = ak.flatten(clusters[hp.triplets(clusters, setup).middle])
    return np.nanstd((middle.x_true - middle.x).to_numpy())


def measured_runs(folder):
    for file, name in (
        ("intt-2021/run61_no_clone.root", "intt-2021.toml"),
        ("intt-2021/run76_no_clone_filter_all.root", "intt-2021-run76.toml"),
        ("fei4-desy/fei4_rce.root", "fei4-desy.toml"),
    ):
        setup = hp.Setup.load(SETUPS / name)
        loose = {"selection.slope": "off"} | (
            {"selection.cross_slope": "off"} if "fei4" in name else {}
        )
        for label, changes in (("with", {}), ("without", loose)):
            found = hp.jobs.resolution(Path(folder, file), setup.replace(changes), estimator="cog")
            row(
                name,
                label,
                found.triplets,
                f"{found.reduced_rms:.2f} ± {found.reduced_rms_error:.2f}",
            )


def three_planes():
    moved = {"planes.0.offset_x": 300, "planes.0.rotation": "-4 mrad"}
    moved |= {"planes.2.offset_y": 300, "planes.2.rotation": "4 mrad"}
    for label, changes in (("aligned", {}), ("misaligned", moved)):
        found = hp.resolution(
            corrected(simulated(MASTER.replace(changes), 300_000), MASTER), MASTER
        )
        row(label, f"{found.reduced_rms:.3f} ± {found.reduced_rms_error:.3f}")
    setup = MASTER.replace({"beam.angle": 12.5})
    clusters = corrected(simulated(setup, 300_000), setup)
    found = hp.resolution(clusters, setup).intrinsic_resolution
    row("12.5°: intrinsic, truth", f"{found:.3f}", f"{truth(clusters, setup):.3f}")
    runs = [
        hp.resolution(corrected(simulated(MASTER, 10_000, seed), MASTER), MASTER)
        for seed in range(200)
    ]
    spread = np.std([run.reduced_rms for run in runs], ddof=1)
    row("error, spread", f"{np.mean([run.reduced_rms_error for run in runs]):.4f}", f"{spread:.4f}")


def unequal_planes_and_tails():
    high = {"planes.1.readout.threshold": 2500}
    deltas = {"sensor.delta_rays": True, "selection.charge_quantile": 1}
    full = hp.Setup.load("3master-full").replace({"beam.momentum": 2})
    authors = hp.Setup.load(SETUPS / "3master.toml").selection
    for label, setup in (
        ("2500 e", MASTER.replace(high)),
        ("binary", MASTER.replace({"planes.1.readout.binary": True})),
        ("irradiated", MASTER.replace({"planes.1.sensor.fluence": 2e15})),
        ("δ-electrons", MASTER.replace(deltas)),
        ("δ-electrons, 2500 e", MASTER.replace(deltas | high)),
        ("2 GeV, cuts", full.model_copy(update={"selection": authors})),
    ):
        clusters = corrected(simulated(setup, 100_000), setup)
        triplets, true = hp.triplets(clusters, setup), []
        for role in ("first", "middle", "last"):
            plane = ak.flatten(clusters[triplets[role]])
            errors = (plane.x - plane.x_true).to_numpy()
            true.append(hp.reduced_rms(errors[np.isfinite(errors)]).value)
        if (found := hp.resolution(clusters, setup)).plane_differences:
            outer = {"planes.0.resolution_x": true[0], "planes.2.resolution_x": true[2]}
            found = hp.resolution(clusters, setup.replace(outer))
        final = f"{found.intrinsic_resolution:.2f} ± {found.intrinsic_resolution_error:.2f}"
        row(label, true[1], found.intrinsic_resolution_plain, final)


def small_angles():
    for angle in (0, 5):
        nominal = MASTER.replace({"beam.angle": angle})
        for offset in (0, 6, 12.5):
            cog = simulated(
                nominal.replace({"beam.divergence": 0, "planes.1.offset_x": offset}), 200_000
            )
            cells = []
            for clusters in (cog, corrected(cog, nominal)):
                found = hp.resolution(clusters, nominal)
                folded = (
                    f"{found.intrinsic_resolution:.2f} ± {found.intrinsic_resolution_error:.2f}"
                )
                cells += [truth(clusters, nominal), found.intrinsic_resolution_plain, folded]
            row(f"{angle}°", f"{offset:g}", *cells)


def pulls():
    for angle in (0, 8.75, 20):
        setup = hp.Setup.load("pixel").replace({"beam.angle": angle})
        calibration = hp.calibrate(simulated(setup, 500_000, seed=1), setup)
        other = ak.flatten(calibration.apply(simulated(setup, 500_000, seed=2)))
        pull, size = ((other.x_true - other.x) / other.x_err).to_numpy(), other.size_x.to_numpy()
        of_size = [pull[(size == n) & np.isfinite(pull)] for n in (1, 2, 3, 4)]
        row(
            f"{angle}°",
            *(f"{p.std():.3f} ({len(p) / 5000:.0f} %)" if len(p) > 5000 else "" for p in of_size),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    if folder := os.environ.get("HEPPOSITION_REFERENCE_DATA"):
        measured_runs(folder)
    for table in (three_planes, unequal_planes_and_tails, small_angles, pulls):
        print()
        table()
