"""The kinds of findings about comparisons with simulation, fits and scans."""

from hepposition.findings import Kind

CHARGE_UNIT = Kind(
    "charge-unit-differs",
    "warning",
    "The data's charges are far from the simulation's, and are taken to be in another unit.",
    "Describe the unit with `readout.gain` or `readout.adc_edges`.",
)
THRESHOLD_UNIT = Kind(
    "threshold-in-data-unit",
    "note",
    "The data's charges are not in electrons, so the fitted threshold is in their unit.",
    "Divide the threshold by the fitted `readout.gain` for electrons.",
)
NO_MATERIAL = Kind(
    "simulation-lacks-material",
    "warning",
    "The simulation scatters in the sensors' silicon alone, so its residual is too narrow.",
    "Give `telescope.material`, or fit it.",
)
NO_POSITIONS = Kind(
    "simulation-not-matched",
    "warning",
    "The input has no positions, so the simulation has the set-up's alignment and beam.",
    "Put the run's offsets, beam spot and divergence into the set-up.",
)
FIRST_DUT = Kind(
    "first-of-several-duts",
    "note",
    "The set-up has several devices under test, and a comparison or scan is of the first.",
    "Choose one with `--dut`.",
)
OTHER_DIRECTION = Kind(
    "dut-other-direction",
    "note",
    "A device under test measures nothing along `selection.direction`, and is studied across it.",
    "Set `selection.direction` to the direction across its strips.",
)
RESIDUAL_NOT_COMPARED = Kind(
    "residual-not-compared",
    "warning",
    "The tracks' pointing resolution is unknown, so the residual is neither compared nor fitted.",
    "Give `input.track_x_err`, or more events.",
)
NOT_COMPARED = Kind(
    "figure-not-compared",
    "note",
    "A DUT's fake-hit rate or unmasked efficiency is not compared, as one side lacks the effect.",
    "Give the simulation `readout.noise_hits` or `readout.dead_pixels`.",
)
FIT_NOT_CONVERGED = Kind(
    "fit-not-converged",
    "warning",
    "The fit of simulation parameters has not reached a minimum.",
    "Start nearer with `--set`, or fit fewer keys.",
)
FIT_BAD_CHI2 = Kind(
    "fit-bad-chi2",
    "warning",
    "The fitted simulation does not describe the data. The values are no measurement.",
    "Start elsewhere, fit other keys too, or switch on more effects.",
)
FIT_DEGENERATE = Kind(
    "fit-degenerate",
    "warning",
    "The data fixes only a combination of some fitted keys.",
    "Fit fewer of them.",
)
FIT_CORRELATED = Kind(
    "fit-correlated",
    "warning",
    "Two fitted keys are so strongly correlated that their uncertainties may be too small.",
    "Fit one of them.",
)
FIT_UNCONSTRAINED = Kind(
    "fit-unconstrained",
    "warning",
    "A fitted key has no effect that the data could show.",
    "Leave it out of the fit, and do not quote its value.",
)
FIT_NONLINEAR = Kind(
    "fit-nonlinear",
    "warning",
    "The response to a fitted key is far from linear, so its uncertainty may be too small.",
    "Give more events, or compare at a few values of the key with `--set`.",
)
FIT_AT_BOUND = Kind(
    "fit-at-bound",
    "warning",
    "A fitted key lies within its uncertainty of its bound.",
    "Quote it as a rough limit.",
)
POINT_FAILED = Kind(
    "scan-point-failed",
    "warning",
    "A point of a scan has no result. The other points stand.",
    "Fix what the text names, or leave the value out.",
)
POINT_INCOMPLETE = Kind(
    "scan-point-incomplete",
    "note",
    "A scan resumed a point that an earlier release stored. The newer columns are empty.",
    "Scan into a new folder, or delete the folder's `points`, to measure it again.",
)
STORED_WARNING = Kind(
    "scan-stored-warning",
    "warning",
    "A scan's point was stored with the text of a warning, but without its code and figures.",
    "Follow the text. For the code, delete the folder's `points` and scan again.",
)
MIXED_RUNS = Kind(
    "scan-mixed-runs",
    "warning",
    "A scan has both simulated and measured runs, and is labelled simulated.",
    "Scan the two kinds separately.",
)
OPTIMUM_AT_END = Kind(
    "scan-optimum-at-end",
    "warning",
    "A scan's best value is its first or last, so the optimum may lie beyond the range.",
    "Extend the range.",
)
NO_MOMENTUM_FIT = Kind(
    "momentum-fit-failed",
    "warning",
    "The resolutions of a momentum scan give no positive intrinsic and scattering terms.",
    "Scan a wider range of momenta, or with more events.",
)
MOMENTUM_FIT_BAD_CHI2 = Kind(
    "momentum-fit-bad-chi2",
    "warning",
    "The squared resolution is not linear in 1/(βp)², so the fit's uncertainties are too small.",
    "Look for cuts or tails that change with the momentum, and for correlated in-pixel positions.",
)
