"""Beyond the paper: how `learned` does with 200 000, 20 000 and 5000 events, and how honestly.

For each angle: the true resolution and the pulls, and what three planes measure of it.
"""

import awkward as ak
import common
import numpy as np
from common import Numbers, Study, Value
from estimators import on_tracks, simulated, true_resolution

import hepposition as hp

ANGLES = (0, 5, 8.75, 15, 20, 30)


def pulls(found: ak.Array, name: str) -> common.Array:
    return ((found[f"{name}_true"] - found[name]) / found[f"{name}_err"]).to_numpy()


def measured_and_true(placed: ak.Array, events: hp.Events, setup: hp.Setup) -> dict[str, Value]:
    """The intrinsic resolution from three planes, and that of the same middle clusters by truth."""
    alignment = hp.align(placed, setup)
    result = hp.resolution(placed, setup, alignment=alignment)
    chosen = hp.triplets(placed, setup, alignment=alignment).middle
    middle = ak.flatten(hp.match_truth(placed, events.truth, setup)[chosen])
    errors = (middle.x_true - middle.x).to_numpy()
    return {
        "measured": Value(result.intrinsic_resolution, result.intrinsic_resolution_error),
        "true": common.rms(errors[np.isfinite(errors)], cut=6),
    }


def measure(study: Study, angle: float) -> Numbers:
    setup, events, clusters = simulated(study, angle)

    def trained(count: int, truth: ak.Array | None = None) -> tuple[ak.Array, Numbers]:
        made = hp.calibrate(clusters[:count], setup, estimator="learned", truth=truth)
        placed = made.apply(clusters)
        found = on_tracks(placed, events, setup)
        row = {"rms": true_resolution(found, setup)}
        for name in "xy":
            pull = pulls(found, name)
            row |= {f"pull {name}": pull.std(), f"at 6 rms {name}": hp.reduced_rms(pull).value}
        return placed, row

    placed, row = trained(len(clusters))
    rows = {len(clusters): row} | {count: trained(count)[1] for count in (20_000, 5000)}
    rows["from truth"] = trained(len(clusters), events.truth)[1]
    return rows | {"three planes": measured_and_true(placed, events, setup)}


def pulls_with_tails(study: Study, angle: float) -> float:
    """The pulls' rms if scattering has the tails that Highland's formula leaves out."""
    setup, events, clusters = simulated(study, angle, tails=True)
    placed = hp.calibrate(clusters, setup, estimator="learned").apply(clusters)
    return pulls(on_tracks(placed, events, setup), "x").std()


@common.expecting("estimator-fallback")  # along y
def run(study: Study) -> Numbers:
    tails = {angle: pulls_with_tails(study, angle) for angle in (8.75, 30)}
    return {angle: measure(study, angle) for angle in ANGLES} | {"pull x with tails": tails}


if __name__ == "__main__":
    common.main(run, __doc__)
