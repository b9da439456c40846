"""The learned estimator's network beside boosted trees and a table, and its speed.

All learn from the residuals of the same simulated triplets, and are judged by truth on another run.
The trees need scikit-learn. Times are in units of clustering the same hits.

With HEPPOSITION_REFERENCE_DATA it first times `analyse` on the run `toy-telescope`, in CPU time.
"""

import math
import os
import time
import warnings
from pathlib import Path

import awkward as ak
import hist
import numpy as np
from telescope import command
from timing import race, show

import hepposition as hp

EVENTS = 200_000
ROUNDS = 5


def features(clusters):
    """Size, total, centre of gravity from the middle, and the two charges at each end."""
    flat = ak.flatten(clusters)
    ends = [ak.pad_none(q, 2, clip=True) for q in (flat.profile_x, flat.profile_x[:, ::-1])]
    offset = flat.x_cog / 25 + 159.5 - flat.col - (flat.size_x - 1) / 2
    columns = [flat.size_x, flat.charge, offset, *(ak.fill_none(end, 0) for end in ends)]
    return np.column_stack([column.to_numpy() for column in columns])


def trees(x, target):
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(max_iter=300, min_samples_leaf=50, random_state=0)
    return model.fit(x, target).predict


def table(x, target):
    """The mean target by size and by the charges of the two end pixels."""
    edges = np.unique(np.quantile(x[:, [3, 5]], np.linspace(0, 1, 25)))
    axes = hist.axis.Integer(1, 8), hist.axis.Variable(edges), hist.axis.Variable(edges)
    means = hist.Hist(*axes, storage=hist.storage.Mean()).fill(
        x[:, 0].astype(int), x[:, 3], x[:, 5], sample=target
    )
    values = means.values(flow=True)

    def predict(x):
        cell = means.axes.index(x[:, 0].astype(int), x[:, 3], x[:, 5])
        return values[tuple(index + 1 for index in cell)]

    return predict


def compare(angle, events):
    setup = hp.Setup.load("3master").replace({"beam.angle": angle})
    training = hp.cluster(hp.simulate(setup, events, seed=1), setup)
    run = hp.simulate(setup, EVENTS, seed=2)
    clusters = hp.cluster(run, setup)
    judged = ak.flatten(hp.match_truth(clusters, run.truth, setup))
    kept = np.isfinite(judged.x_true) & (judged.charge < 22_000 / math.cos(math.radians(angle)))
    unit = race(lambda: hp.cluster(run, setup)).min()

    def report(name, position, seconds):
        rms = np.std((judged.x_true - position)[kept].to_numpy())
        print(f"{angle:5}° {events:7} events  {name:8} {rms:.3f} µm  time {seconds / unit:5.1f}")

    corrected = hp.calibrate(training, setup, errors=False)
    placed = corrected.apply(training)
    triplets = hp.triplets(placed, setup.replace({"selection.charge_quantile": 1}))
    examples, target = features(placed[triplets.middle]), ak.flatten(triplets.residual).to_numpy()
    x, start = features(clusters), ak.flatten(corrected.apply(clusters).x)
    for rival in (table, trees):
        predict, before = rival(examples, target - target.mean()), time.process_time()
        shift = predict(x)
        report(rival.__name__, start + shift, time.process_time() - before)

    before = time.process_time()
    learned = hp.calibrate(training, setup, estimator="learned")
    trained = time.process_time() - before
    seconds = race(lambda: learned.apply(clusters)).min()
    report("network", ak.flatten(learned.apply(clusters).x), seconds)
    print(f"{'':23}calibrated in {trained:.1f} s, applied to {len(x) / seconds:.2g} clusters/s")


def on_a_telescope(toy):
    """The whole command with `learned` in all planes, against the default estimator."""
    words = "analyse", toy / "hits.root", "--setup", toy / "nominal.geo", "--workers", 1
    words += "--set", "beam.momentum=5", "--estimator"
    seconds = [
        [command(*words, estimator)[0] for estimator in ("corrected", "learned")]
        for _ in range(ROUNDS + 1)
    ]
    # The first round may compile.
    default, learned = np.transpose(seconds[1:])
    detail = f"{np.median(learned):.1f} s against {np.median(default):.1f} s"
    show("analyse, learned / corrected", learned / default, "<= 2", detail)


if __name__ == "__main__":
    if reference := os.environ.get("HEPPOSITION_REFERENCE_DATA"):
        on_a_telescope(Path(reference, "toy-telescope"))
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    for angle in (8.75, 30):
        for events in (EVENTS, 5000):
            compare(angle, events)
