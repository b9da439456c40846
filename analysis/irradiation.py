"""Beyond the paper: the best angle and each estimator's resolution against the fluence.

It answers what the correction is worth after irradiation, and sets a simulated bias scan beside a
measured one. The fields are examples, and nothing is tuned to the measurement.
"""

import math

import common
import numpy as np
from common import Numbers, Study, Value
from estimators import ESTIMATORS, on_tracks

import hepposition as hp

FLUENCES = (0.0, 1e15, 2.1e15, 3.6e15, 6e15, 1e16, 2e16)
# From here on the trapping is Mandić's, which was measured there.
HIGH_FLUENCE = 5e15
ANGLES = np.r_[5.0:14, 14:24:2, 24:45:4]
SIMPLE = ["cog", "corrected"]
STEEP = 30.0
# The linear field's doping grows in proportion to the fluence: 3e13 cm⁻³ at 2.1e15 neq/cm².
DOPING_RATE, NEW_DOPING = 3e13 / 2.1e15, 4.5e12
FIELDS = {"double peak": "-", "linear": "--"}
FLUENCE_LABEL = r"fluence [$\mathrm{10^{15}}$ neq/cm²]"

# The angles of the runs that github.com/IreneZoi/pixelR4STBanalysis takes as best.
BEST_RUNS = {0.0: 8.75, 2.1e15: 10.0, 3.6e15: 12.0}
# Logbook entries, not published results: runs.dat of github.com/pitzl/tele-scope at 6e21c14. For
# each assembly its fluence in neq/cm², and by bias the Landau peak over that at 800 V.
LOGBOOK = {
    "120i": (2.1e15, {150: 0.42, 200: 0.56, 300: 0.73, 400: 0.81, 600: 0.93, 800: 1.0}),
    "174i": (4.2e15, {200: 0.35, 300: 0.48, 400: 0.63, 600: 0.82, 800: 1.0}),
}
LOGBOOK_EFFICIENCY = {150: 96.10, 200: 99.13, 300: 99.73, 400: 99.94, 600: 99.97, 800: 99.97}


def irradiated(study: Study, fluence: float, field: str) -> hp.Setup:
    """One 3-Master plane at 800 V and −20 °C, with the authors' charge cut."""
    sensor = {"fluence": fluence, "bias": 800, "temperature": "-20 °C"}
    if fluence:
        sensor["trapping"] = "mandic" if fluence >= HIGH_FLUENCE else "cms"
    if field == "linear" or not fluence:
        sensor["doping"] = max(DOPING_RATE * fluence, NEW_DOPING)
    else:
        sensor |= {"field": "double-peak", "field_slope": 0.3, "field_curvature": 0.6}
    changes = {f"sensor.{key}": value for key, value in sensor.items()}
    return study.setup("pixel", changes | {"selection.charge_quantile": 0.9})


def value_of(row: dict, name: str, factor: float = 1) -> Value:
    return Value(factor * row[name], factor * row[f"{name}_error"])


def best_angle(angles: np.ndarray, widths: list[Value]) -> Value:
    """The vertex of a parabola through the smallest width and its two neighbours."""
    values, errors = np.array([(width.value, width.error) for width in widths]).T
    if (middle := int(values.argmin())) in (0, len(values) - 1):
        raise hp.InputError(f"The best angle is {angles[middle]:g}° or beyond. Widen ANGLES.")
    near = slice(middle - 1, middle + 2)
    offsets = angles[near] - angles[middle]
    (a, b, _), covariance = np.polyfit(offsets, values[near], 2, w=1 / errors[near], cov="unscaled")
    gradient = np.array([b / (2 * a * a), -1 / (2 * a), 0])
    return Value(angles[middle] - b / (2 * a), math.sqrt(gradient @ covariance @ gradient))


def gain(cog: Value, corrected: Value) -> Value:
    """By how many per cent `corrected` is narrower than `cog`, for widths of independent events."""
    ratio = corrected.value / cog.value
    relative = math.hypot(cog.error / cog.value, corrected.error / corrected.value)
    return Value(100 * (1 - ratio), 100 * ratio * relative)


def paired_gain(setup: hp.Setup, events: int) -> Value:
    """The same gain on one set of events, in which the two widths fluctuate together."""
    run = hp.simulate(setup, events, seed=1)
    clusters = hp.cluster(run, setup, profiles=False)
    found = on_tracks(hp.calibrate(clusters, setup, errors=False).apply(clusters), run, setup)
    found = found[found.charge <= np.quantile(found.charge, setup.selection.charge_quantile)]

    def percent(cog: np.ndarray, corrected: np.ndarray) -> float:
        return 100 * (1 - hp.reduced_rms(corrected).value / hp.reduced_rms(cog).value)

    return common.estimate(percent, *((found.x_true - found[x]).to_numpy() for x in ("x_cog", "x")))


def measure(study: Study, setup: hp.Setup, estimators: list[str]) -> Numbers:
    """The best angles, and the estimators at that of corrected, at 0° and at a steep angle."""

    def scan(angles, names: list[str], events: int, seed: int = 0):
        angles, events = sorted(set(angles)), study.events(events)
        return hp.jobs.scan(setup, "beam.angle", angles, estimators=names, events=events, seed=seed)

    angles = ANGLES[1::3] if study.quick else ANGLES
    best = {
        name: best_angle(angles, [value_of(row, "resolution") for row in rows])
        for name, rows in scan(angles, SIMPLE, 50_000).series.items()
    }
    chosen = {"0°": 0.0, "best": round(best["corrected"].value, 1), "steep": STEEP}
    rows, found = scan(chosen.values(), estimators, 100_000).rows, {"best angle": best}
    for name, angle in chosen.items():
        here = [row for row in rows if row["value"] == angle]
        widths = found[name] = {row["estimator"]: value_of(row, "resolution") for row in here}
        if name == "best":
            # A fair gain gives the centre of gravity its own best angle.
            (own,) = scan([round(best["cog"].value, 1)], ["cog"], 100_000, seed=1).rows
            widths["cog"] = value_of(own, "resolution")
            widths["gain of corrected"] = gain(widths["cog"], widths["corrected"])
        else:
            turned = setup.replace({"beam.angle": angle})
            widths["gain of corrected"] = paired_gain(turned, study.events(100_000))
        widths["charge"] = value_of(here[0], "collected_charge")
        widths["efficiency"] = value_of(here[0], "efficiency", 100)
    return found


def draw_fluences(study: Study, found: Numbers) -> None:
    main, fluences = found["double peak"], np.array(list(found["double peak"])) / 1e15
    with study.figure("irradiation", "25 × 100 × 150 µm³ pixels, 800 V, −20 °C", 2, 2) as axes:
        (angles, best), (gains, steep) = axes
        for field, line in FIELDS.items():
            points = found[field].values()
            style = {"color": common.BLUE, "label": f"{field} field"}
            common.draw_values(
                angles,
                fluences,
                [p["best angle"]["corrected"] for p in points],
                f"o{line}",
                **style,
            )
            for name, colour in zip(("0°", "best", "steep"), common.COLOURS, strict=False):
                label = {"best": "each at its best angle", "steep": f"{STEEP:g}°"}.get(name, name)
                values = [point[name]["gain of corrected"] for point in points]
                style = {"color": colour, "label": label if line == "-" else None}
                common.draw_values(gains, fluences, values, f"o{line}", **style)
        runs = np.array(list(BEST_RUNS)) / 1e15, list(BEST_RUNS.values())
        angles.plot(*runs, "k*", ms=9, label="3-Master runs taken as best")
        angles.set(ylabel="best angle of corrected [°]", ylim=(0, None))
        gains.set(ylabel="gain of corrected over cog [%]")
        gains.legend(title="dashed: linear field")
        angles.legend(loc="upper left")
        for ax, name, title in (
            (best, "best", "at the best angle"),
            (steep, "steep", f"at {STEEP:g}°"),
        ):
            for estimator, fmt in ESTIMATORS.items():
                if all(estimator in point[name] for point in main.values()):
                    widths = [point[name][estimator] for point in main.values()]
                    common.draw_values(ax, fluences, widths, fmt, label=estimator)
            ax.set(ylabel=r"reduced rms of $x_\mathrm{true} - x$ [µm]", ylim=(0, None))
            ax.set_title(f"double peak, {title}", loc="left")
        best.legend(loc="lower right", ncols=2, labelspacing=0.2, columnspacing=1)
        for ax in axes.flat:
            ax.set(xlabel=FLUENCE_LABEL, xlim=(-0.5, 20.5))


def bias_scan(study: Study, fluence: float, field: str, biases: list[int]) -> Numbers:
    """By bias: the median charge over that at the highest bias, and the efficiency in %."""
    setup, events = irradiated(study, fluence, field), study.events(100_000)
    rows = hp.jobs.scan(setup, "sensor.bias", biases, estimators="cog", events=events).rows
    top = rows[-1]["collected_charge"]
    return {
        "charge": {int(row["value"]): value_of(row, "collected_charge", 1 / top) for row in rows},
        "efficiency": {int(row["value"]): value_of(row, "efficiency", 100) for row in rows},
    }


def draw_biases(study: Study, scans: Numbers) -> None:
    with study.figure("irradiation_bias", "bias scans at 0°, beside a logbook's", 1, 2) as axes:
        for ax, (name, (fluence, measured)) in zip(axes, LOGBOOK.items(), strict=True):
            for field, line in FIELDS.items():
                ratios = scans[name][field]["charge"]
                label = f"simulated, {field} field"
                common.draw_values(ax, list(ratios), ratios.values(), f"o{line}", label=label)
            ax.plot(list(measured), list(measured.values()), "k*", ms=9, label="measured (logbook)")
            ax.set(
                xlabel="bias [V]", ylabel="charge / charge at 800 V", xlim=(0, 850), ylim=(0, 1.1)
            )
            ax.set_title(
                rf"{name}, {fluence / 1e15:g} × $\mathrm{{10^{{15}}}}$ neq/cm²", loc="left"
            )
        axes[0].legend(loc="lower right")


# Each of these is the subject here, or lies within the study's stated assumptions.
@common.expecting(
    "under-depleted",
    "trapping-out-of-range",
    "scan-optimum-at-end",
    "estimator-fallback",
    "broken-clusters",
)
def run(study: Study) -> Numbers:
    estimators = {"double peak": SIMPLE if study.quick else list(ESTIMATORS), "linear": SIMPLE}
    found = {
        field: {
            fluence: measure(study, irradiated(study, fluence, field), estimators[field])
            for fluence in (FLUENCES[::5] if study.quick else FLUENCES)
        }
        for field in FIELDS
    }
    warm = study.setup("pixel", {"sensor.bias": 120, "selection.charge_quantile": 0.9})
    scans = {
        name: {field: bias_scan(study, fluence, field, list(measured)) for field in FIELDS}
        for name, (fluence, measured) in LOGBOOK.items()
    }
    draw_fluences(study, found)
    draw_biases(study, scans)
    if study == Study(common.FIGURES):
        common.publish_images(study, ("irradiation", "irradiation_bias"))
    return {
        **{field: {f"{f:g} neq/cm²": row for f, row in found[field].items()} for field in FIELDS},
        "new at 120 V and 20 °C": measure(study, warm, estimators["double peak"]),
        "bias scans": scans,
        "measured": {name: scan for name, (_, scan) in LOGBOOK.items()},
        "measured efficiency of 120i": LOGBOOK_EFFICIENCY,
    }


if __name__ == "__main__":
    common.main(run, __doc__)
