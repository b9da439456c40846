"""Clustering with the centre of gravity, against the package `pixel-clusterizer`."""

import logging

import awkward as ak
import numpy as np
from pixel_clusterizer.clusterizer import HitClusterizer, default_hits_dtype
from timing import race, show

import hepposition as hp

WIDE = {"sensor.columns": 4000, "sensor.rows": 1000, "beam.spot_x": 10_000, "beam.spot_y": 10_000}


def as_records(hits):
    records = np.zeros(ak.count(hits.col), default_hits_dtype)
    records["event_number"] = np.repeat(np.arange(len(hits)), ak.num(hits))
    for theirs, ours in (("column", "col"), ("row", "row"), ("charge", "charge")):
        records[theirs] = ak.flatten(hits[ours])
    return records


def compare(tracks, events, target):
    setup = hp.Setup.load("pixel").replace({**WIDE, "beam.angle": 8.75, "beam.tracks": tracks})
    hits = hp.simulate(setup, events, seed=1).hits
    records = as_records(hits)
    other = HitClusterizer(
        column_cluster_distance=1,
        row_cluster_distance=1,
        frame_cluster_distance=0,
        charge_weighted_clustering=True,
    )
    profiled, ours, theirs = race(
        lambda: hp.cluster(hits, setup),
        lambda: hp.cluster(hits, setup, profiles=False),
        lambda: other.cluster_hits(records),
        repeat=11 if tracks < 10 else 3,
    )

    mine, found = ak.flatten(hp.cluster(hits, setup)), other.cluster_hits(records)[1]
    np.testing.assert_array_equal(mine.size, found["n_hits"])
    np.testing.assert_allclose(mine.x / 25 + 1999.5, found["mean_column"], atol=0.01)
    np.testing.assert_allclose(mine.y / 100 + 499.5, found["mean_row"], atol=0.01)
    rates = (
        " and ".join(f"{len(records) / t.mean() / 1e6:.3g}" for t in (ours, theirs)) + " M hits/s"
    )
    show(f"clustering, {tracks} an event: pixel-clusterizer / ours", theirs / ours, target, rates)
    show("  with the projected charges, which theirs lacks", theirs / profiled, None)


def main():
    logging.disable(logging.WARNING)
    for tracks in (1, 2, 3):
        compare(tracks, 600_000 // tracks, ">= 3")
    compare(1000, 100, ">= 100")


if __name__ == "__main__":
    main()
