"""`learned` in a device under test, trained on a telescope's tracks and held against truth.

    python testbeam/learned_from_tracks.py [REFERENCE_DATA]

It prints a Markdown table of simulated runs. The folder adds the row of toy-telescope/, which an
independent generator simulated.
"""

import argparse
import warnings
from pathlib import Path

import awkward as ak
import numpy as np
from scipy.spatial import KDTree

import hepposition as hp

DUT, EVENTS = 3, 20_000
# By the DUT's angle, its distance in mm to the nearest planes: the preset's, and one at which the
# pointing resolution is about twice the DUT's own.
GAPS = {0: (20, 140), 9: (20, 70), 30: (20, 120)}
# A cluster with no true track within so many µm was matched by chance.
# y counts a third, for its wide pitch.
NEAR = 80


def in_dut(records):
    """The DUT's records as one flat table, with their event's number."""
    records = records[records.plane == DUT]
    return ak.flatten(ak.with_field(records, np.arange(len(records)), "event"))


def row(name, events, setup, truth):
    tracked = hp.track(events, setup, estimator="learned")
    crossings = tracked.crossings[tracked.crossings.cluster >= 0]
    dut, crossings = in_dut(tracked.clusters[crossings.cluster]), in_dut(crossings)
    tracks = KDTree(np.column_stack([1e5 * truth.event, truth.x, truth.y / 3]))
    distance, nearest = tracks.query(np.column_stack([1e5 * dut.event, dut.x_cog, dut.y_cog / 3]))
    dut, true = dut[distance < NEAR], truth.x[nearest[distance < NEAR]]
    cells = [name, f"{np.median(crossings.x_err.to_numpy()):.1f}"]
    residual = true - dut.x
    for values in (true - dut.x_cog, residual, (residual - ak.mean(residual)) / dut.x_err):
        cells.append(f"{hp.reduced_rms(values).value:.2f} ({ak.std(values):.2f})")
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference_data", type=Path, nargs="?")
    folder = parser.parse_args().reference_data
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    print("| run | pointing | `cog` | `learned` | pulls |\n|---|---|---|---|---|")
    for angle, gaps in GAPS.items():
        for gap in gaps:
            places = {2: 320 - gap, 4: 320 + gap}
            changes = {f"planes.{plane}.z": f"{z} mm" for plane, z in places.items()}
            setup = hp.Setup.load("telescope").replace(changes | {"planes.3.tilt_x": angle})
            events = hp.simulate(setup, EVENTS, seed=1)
            row(f"{angle}°, {gap} mm", events, setup, in_dut(events.truth))
    if folder:
        run = folder / "toy-telescope"
        setup, truth = (
            hp.Setup.load(run / "nominal.geo"),
            ak.from_parquet(run / "dut_truth.parquet"),
        )
        row("independent generator, 20°", hp.read(run / "hits.root", setup), setup, truth)


if __name__ == "__main__":
    main()
