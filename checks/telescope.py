"""Pulls of `analyse` over many seeds, for docs/telescope.md: `python checks/telescope.py [SEEDS]`.

Both kinds of run have tails in hits and kinks, a plane unlike the rest, offsets of millimetres, and
a device under test that is turned about all three axes. One is made with NumPy alone, and the other
is the package's simulation, with δ-electrons.
"""

import sys
import warnings
from collections import defaultdict
from pathlib import Path

import awkward as ak
import numpy as np

import hepposition as hp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import telescopes

EVENTS = 10_000
TILTED = {"planes.3.orientation": [10, 20, 5]}


def misaligned(nominal, random):
    changes = {}
    for index, plane in list(enumerate(nominal.planes))[1:]:
        turned = [1, 1, 1] if plane.role == "dut" else [0, 0, 1]
        changes[f"planes.{index}.orientation"] = (
            plane.orientation + turned * random.normal(0, 0.5, 3)
        ).tolist()
        changes |= {f"planes.{index}.offset_{name}": random.normal(0, 600) for name in "xy"}
    return nominal.replace(changes | {"planes.3.z": nominal.planes[3].z + random.normal(0, 1000)})


def with_numpy(seed):
    nominal = telescopes.layout(**TILTED)
    true = misaligned(nominal, np.random.default_rng(seed))
    run = telescopes.run(
        true, EVENTS, sigma=[3, 3, 3, 4, 5, 3, 3], tails=True, noise=0.3, efficiency=0.98, seed=seed
    )
    resolutions = [[run.resolution(plane, axis) for axis in range(2)] for plane in range(7)]
    return hp.analyse(run.clusters, nominal, estimator="cog"), true, resolutions, run.angle


def simulated(seed):
    effects = {"sensor.delta_rays": True, "telescope.scattering_tails": True, "beam.spot_y": 800}
    nominal = hp.Setup.load("telescope").replace(TILTED | effects)
    true = misaligned(nominal, np.random.default_rng(seed)).replace(
        {"planes.4.readout.threshold": 200}
    )
    events = hp.simulate(true, EVENTS, seed=seed)
    clusters = ak.flatten(hp.match_truth(hp.cluster(events, true), events.truth, true))
    clusters = clusters[np.isfinite(clusters.x_true) & (clusters.flags == 0)]
    resolutions = [
        [
            hp.reduced_rms((clusters[f"{d}_true"] - clusters[d])[clusters.plane == plane]).value
            for d in "xy"
        ]
        for plane in range(7)
    ]
    return hp.analyse(events, nominal, estimator="cog"), true, resolutions, None


def main(seeds):
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    for make in (with_numpy, simulated):
        pulls, ratios, codes = defaultdict(list), defaultdict(list), []
        for seed in range(seeds):
            result, true, resolutions, angle = make(seed)
            codes += [finding.code for finding in result.findings]
            for row, plane in zip(result.alignment, true.planes, strict=True):
                values = [
                    (k, row[k], row[f"{k}_error"], getattr(plane, k))
                    for k in ("offset_x", "offset_y", "z")
                ]
                values += zip(
                    ["angles"] * 3,
                    row["orientation"],
                    row["orientation_error"],
                    plane.orientation,
                    strict=True,
                )
                for key, value, error, truth in values:
                    pulls[f"{plane.role} {key.partition('_')[0]}"] += (
                        [(value - truth) / error] if error else []
                    )
            names = ["outermost", "second", "inner", "dut", "unlike", "second", "outermost"]
            for plane, name, truths in zip(result.planes, names, resolutions, strict=True):
                for key, truth in zip(("resolution_x", "resolution_y"), truths, strict=True):
                    if getattr(plane, key):
                        pulls[f"resolution, {name}"].append(telescopes.pull(plane, key, truth))
                        ratios[f"resolution, {name}"].append(getattr(plane, key) / truth)
            if angle:
                pulls["scattering"].append(telescopes.pull(result, "scattering_angle", angle))
            ratios["scattering"].append(
                result.scattering_angle / angle if angle else result.scattering_scale
            )
        print(
            f"\n{make.__name__}: findings {sorted(set(codes))}\n{'':<24}count   mean    rms   "
            "found/true"
        )
        for name in dict.fromkeys([*pulls, *ratios]):
            own, ratio = (
                np.array(pulls[name] or [np.nan]),
                f"{np.mean(ratios[name]):.3f}" if ratios[name] else "",
            )
            print(
                f"{name:<24}{len(own):5}{own.mean():7.2f}{np.sqrt(np.mean(own**2)):7.2f}   {ratio}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
