"""Beyond the paper: the true resolution of every estimator against the track angle.

Each is calibrated on simulated 3-Master events with their truth withheld, and then held against it.
"""

import awkward as ak
import common
import numpy as np
from common import Numbers, Study, Value

import hepposition as hp

ESTIMATORS = {
    "cog": "o:",
    "corrected": "s-",
    "per-size": "v--",
    "head-tail": "^--",
    "learned": "kD-",
}
ANGLES = (0, 2.5, 5, 7, 8.75, 12, 15, 17.5, 20, 25, 30)


def simulated(
    study: Study, angle: float, *, tails: bool = False
) -> tuple[hp.Setup, hp.Events, ak.Array]:
    """A run, and its clusters, which know no truth."""
    setup = study.setup("3master", {"beam.angle": angle, "telescope.scattering_tails": tails})
    run = hp.simulate(setup, study.events(200_000), seed=1)
    return setup, run, hp.cluster(run, setup)


def on_tracks(placed: ak.Array, run: hp.Events, setup: hp.Setup) -> ak.Array:
    """The flat clusters that a track made, with their truth."""
    found = ak.flatten(hp.match_truth(placed, run.truth, setup))
    return found[np.isfinite(found.x_true)]


def true_resolution(found: ak.Array, setup: hp.Setup) -> Value:
    """The rms of x_true − x below the paper's largest charge."""
    return common.rms((found.x_true - found.x)[found.charge < common.charge_limit(setup)])


def measure(study: Study, angle: float) -> dict[str, Value]:
    setup, run, clusters = simulated(study, angle)
    row = {}
    for name in ESTIMATORS:
        placed = hp.calibrate(clusters, setup, estimator=name, errors=False).apply(clusters)
        row[name] = true_resolution(on_tracks(placed, run, setup), setup)
    return row


# head-tail falls back at small angles and learned along y, and each says so every time. At steep
# angles the correction loses up to 1 %, which the figure shows.
@common.expecting("estimator-fallback", "worse-than-cog")
def run(study: Study) -> Numbers:
    rows = {angle: measure(study, angle) for angle in ANGLES}
    with study.figure("estimators", "3-Master planes at 120 V, all estimators") as ax:
        for name, fmt in ESTIMATORS.items():
            common.draw_values(ax, ANGLES, [row[name] for row in rows.values()], fmt, label=name)
        ax.set(
            xlabel=common.ANGLE_LABEL, ylabel=r"rms of $x_\mathrm{true} - x$ [µm]", ylim=(0, 6.5)
        )
        ax.set_xlim(-1, 31)
        ax.legend(loc="upper center", labelspacing=0.2)
    return rows


if __name__ == "__main__":
    common.main(run, __doc__)
