"""The 3-Master campaign of arXiv:2107.06600, simulated with three planes.

It scans 25 angles and the momentum, and sets the results beside the published measurements. No
event data of the campaign is public.
"""

import math
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "analysis"))

import awkward as ak
import common
import numpy as np
from common import ANGLES, BEST_ANGLE, Numbers, Study, Value

import hepposition as hp

OUTPUT = Path(__file__).resolve().parent / "output"
# The paper fits from 1.6 to 6 GeV, and does not list its steps.
MOMENTA = np.linspace(1.6, 6, 12)
# At 8.75° and 5.6 GeV, in µm. The last three are from the paper's section 6.2, and the others
# from the authors' analysis, github.com/IreneZoi/pixelR4STBanalysis.
PUBLISHED = {
    "Δx_3M: reduced rms, 6 rms": Value(3.96, 0.02),
    "Δx_3M: reduced rms, 3 rms": Value(3.41, 0.02),
    "Δx_3M: rms within ±12.5": Value(3.60, 0.02),
    "Δx_3M: rms within ±25": Value(3.97, 0.02),
    "Δx_3M: rms of all": Value(4.86, 0.02),
    "σ_x": Value(3.2, 0.2),
    "σ_ms": Value(2.1, 0.2),
    "σ_res": Value(2.4, 0.1),
}
MODELS = {
    "paper's model": {},
    "3master-full": {
        section: getattr(hp.Setup.load("3master-full"), section).model_dump()
        for section in ("sensor", "telescope")
    },
}


def simulate(study: Study, changes: dict, events: int, seed: int) -> tuple[ak.Array, hp.Setup]:
    setup = study.setup("3master", changes)
    simulated = hp.simulate(setup, study.events(events), seed=seed)
    return hp.match_truth(hp.cluster(simulated, setup), simulated.truth, setup), setup


def resolution(clusters: ak.Array, setup: hp.Setup) -> Value:
    # These are the two effects that the scans of momentum and offset are here to show.
    with common.expecting(
        "scattering-dominates", "in-pixel-correlation-corrected", "in-pixel-correlation-uncorrected"
    ):
        result = hp.resolution(clusters, setup)
    return Value(result.resolution, result.resolution_error)


def at_angle(study: Study, angle: float) -> dict[str, Value]:
    clusters, setup = simulate(study, {"beam.angle": angle}, 200_000, seed=1)
    middle = ak.flatten(clusters[hp.triplets(clusters, setup).middle])
    # At steep angles the correction loses up to 1 %, which this scan is here to show.
    with common.expecting("worse-than-cog"):
        corrected = hp.calibrate(clusters, setup, errors=False).apply(clusters)
    return {
        "size": common.estimate(np.mean, middle.size_x.to_numpy()),
        "cog": resolution(clusters, setup),
        "corrected": resolution(corrected, setup),
    }


def at_best_angle(study: Study, model: dict, ax, **style) -> dict[str, Value]:
    """The published figures for one model, and the true resolution. Draws its momentum scan."""
    momenta = MOMENTA[::5] if study.quick else MOMENTA
    scan = [
        resolution(*simulate(study, model | {"beam.momentum": momentum}, 200_000, seed))
        for seed, momentum in enumerate(momenta, 2)
    ]
    sigma, error = np.array([(point.value, point.error) for point in scan]).T
    fit, line = hp.fit_momentum_scan(momenta, sigma, error), np.array([1e-9, 0.42])
    ax.errorbar(momenta**-2, sigma**2, 2 * sigma * error, fmt="o", **style)
    ax.plot(line, fit(line**-0.5) ** 2, color=style["color"], lw=1)

    clusters, setup = simulate(study, model, 500_000, seed=1)
    triplets = hp.triplets(clusters, setup)
    residual, middle = ak.flatten(triplets.residual).to_numpy(), clusters[triplets.middle]
    true = ak.flatten(middle.x_true - middle.x).to_numpy()
    values = [
        *(common.rms(residual, cut) for cut in (6, 3)),
        *(common.rms(residual[abs(residual) < limit]) for limit in (12.5, 25, math.inf)),
        resolution(clusters, setup),
        Value(fit.scattering_coefficient / 5.6, fit.scattering_coefficient_error / 5.6),
        Value(fit.intrinsic_resolution, fit.intrinsic_resolution_error),
    ]
    return dict(zip(PUBLISHED, values, strict=True)) | {
        "true reduced rms": common.rms(true[np.isfinite(true)], cut=6),
        "χ²/ndf of the fit": f"{fit.chi2:.1f}/{fit.ndf}",
    }


def against_offset(study: Study, divergence: str) -> dict[float, Value]:
    """The resolution that three planes give at 0°, by the middle plane's offset."""
    beam = {"beam.angle": 0, "beam.divergence": divergence}
    return {
        offset: resolution(*simulate(study, beam | {"planes.1.offset_x": offset}, 200_000, seed=1))
        for offset in ((0,) if study.quick else (0, 6.25, 12.5))
    }


def run(study: Study) -> Numbers:
    angles = {float(a): at_angle(study, a) for a in (ANGLES[::7] if study.quick else ANGLES)}
    sigma = PUBLISHED["σ_x"]
    with study.figure("3master_angles", "3-Master, three planes, 5.6 GeV", 1, 2) as (left, right):
        common.draw_values(left, list(angles), [row["size"] for row in angles.values()])
        left.set(xlabel=common.ANGLE_LABEL, ylabel="mean cluster size along $x$", ylim=(0, 5))
        for key, symbol in common.POSITIONS.items():
            widths = [row[key] for row in angles.values()]
            common.draw_values(right, list(angles), widths, label=symbol)
        common.draw_values(right, [BEST_ANGLE], [sigma], "k*", ms=8, label="measured (published)")
        right.set(
            xlabel=common.ANGLE_LABEL, ylabel=r"$\sigma_x$, with scattering [µm]", ylim=(0, 8)
        )
        right.legend(loc="upper center")

    with study.figure("3master_momenta", "3-Master, three planes, 8.75°") as ax:
        models = {
            name: at_best_angle(study, model, ax, color=colour, label=name)
            for (name, model), colour in zip(MODELS.items(), common.COLOURS, strict=False)
        }
        points = [Value(v.value**2, 2 * v.value * v.error) for v in (PUBLISHED["σ_res"], sigma)]
        common.draw_values(ax, [0, 5.6**-2], points, "k*", ms=8, label="published")
        ax.set(xlabel="$1/p^2$ [1/GeV²]", ylabel=r"$\sigma_x^2$ [µm²]", ylim=(0, None))
        ax.set_xlim(-0.015, 0.42)
        ax.legend(loc="upper left", title="lines are fits")

    return {
        "angles": angles,
        "best_angle": min(angles, key=lambda angle: angles[angle]["cog"].value),
        "offsets": {d: against_offset(study, d) for d in ("0 mrad", "0.9 mrad")},
        "figures": {
            row: {"published": PUBLISHED.get(row, "")} | {m: models[m][row] for m in MODELS}
            for row in models["paper's model"]
        },
    }


if __name__ == "__main__":
    common.main(run, __doc__, OUTPUT)
