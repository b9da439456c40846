"""Section 6.1, figures 10 to 13: size, position and resolution against the threshold."""

import awkward as ak
import common
import numpy as np
from common import PITCH, POSITIONS, WHOLE_COLUMNS, Array, Numbers, Study

import hepposition as hp

ANGLES = (0, 10, 20, 32)
THRESHOLDS = range(0, 1101, 220)
# The outer thresholds stand out, as in the paper.
THIN = {"color": common.RED, "lw": 0.6}
LINES = {
    0: {"color": common.BLUE, "lw": 1.8, "label": "0 e"},
    220: THIN | {"label": "220 to 880 e"},
    1100: {"color": "black", "lw": 1.8, "label": "1100 e"},
}
TITLE = "25 × 100 × 150 µm³ pixels, 150 V, noise 275 e"

Scan = dict[int, dict[str, Array]]


def in_window(events: hp.Events, setup: hp.Setup, columns: int) -> ak.Array:
    """The noise-free charges in the paper's window of pixels, centred on the track's pixel.

    At a low threshold many pixels fire by noise, so the results depend on this window.
    """
    sensor, track = setup.sensor, events.truth[:, 0]
    rows = min(3, sensor.rows)
    col = (track.x.to_numpy() / sensor.pitch_x + sensor.columns / 2).astype(int) - columns // 2
    row = (track.y.to_numpy() / sensor.pitch_y + sensor.rows / 2).astype(int) - rows // 2
    event = np.repeat(np.arange(len(track)), ak.num(events.signals))
    pixels = ak.flatten(events.signals)
    i, j = pixels.col.to_numpy() - col[event], pixels.row.to_numpy() - row[event]
    inside = (i >= 0) & (i < columns) & (j >= 0) & (j < rows)
    charge = np.zeros((len(track), rows * columns), np.float32)
    charge[event[inside], (j * columns + i)[inside]] = pixels.charge.to_numpy()[inside]
    j, i = np.divmod(np.arange(rows * columns), columns)
    window = {"col": col[:, None] + i, "row": row[:, None] + j, "charge": charge}
    return ak.from_regular(ak.zip(window | {"plane": np.zeros(charge.shape, np.int16)}))


def scan_threshold(study: Study, angle: float, changes: dict | None = None) -> Scan:
    """The same events, with the same noise, at each threshold."""
    setup = study.setup("pixel", {"beam.angle": angle, **(changes or {})})
    events = hp.simulate(setup, study.events(500_000), seed=1, signals=True)
    signals, scan = in_window(events, setup, 3 if angle <= 10 else 5), {}
    for threshold in THRESHOLDS:
        readout = setup.replace({"readout.threshold": threshold})
        # The paper's window follows the track too, and its low thresholds are the subject.
        with common.expecting("threshold-in-noise"):
            hits = hp.digitise(signals, readout, seed=1)
        scan[threshold] = common.tracks(hits, events.truth, readout, common.charge_limit(setup))
    return scan


def draw_distributions(study: Study, scans: dict[int, Scan], *, residuals: bool) -> None:
    name = "12_residuals" if residuals else "11_positions"
    with study.figure(name, TITLE, len(ANGLES), 2) as axes:
        for row, (angle, scan) in zip(axes, scans.items(), strict=True):
            edges = np.linspace(-20, 20, 102) if residuals else np.linspace(-1, 1, 52) * PITCH / 2
            for ax, (key, symbol) in zip(row, POSITIONS.items(), strict=True):
                for threshold, found in scan.items():
                    folded = common.in_pixel(found[key] + PITCH / 2)
                    values = found["true"] - found[key] if residuals else folded
                    common.draw_density(ax, values, edges, **LINES.get(threshold, THIN))
                ax.set_title(rf"$\theta$ = {angle}°, {symbol}", loc="left")
                if residuals:
                    ax.set(xlabel=rf"$x_\mathrm{{true}}$ − {symbol} [µm]", ylim=(0, None))
                else:
                    ax.axhline(1 / PITCH, color=common.GREY, ls="--", label=r"$x_\mathrm{true}$")
                    ax.set(xlabel=f"{symbol} [µm]", ylim=(0, 0.1))
                ax.set(ylabel="share of tracks [1/µm]", xlim=edges[[0, -1]])
        axes[0, 1].legend(title="threshold", loc="upper right")


def summary(found: dict[str, Array]) -> Numbers:
    shares = {size: common.share(found["size"] == size) for size in range(1, 6)}
    return common.widths(found) | {"commonest": np.bincount(found["size"]).argmax()} | shares


def run(study: Study) -> Numbers:
    scans = {angle: scan_threshold(study, angle) for angle in ANGLES}
    pixels = {a: {t: summary(found) for t, found in scan.items()} for a, scan in scans.items()}
    columns = {
        a: {t: summary(found) for t, found in scan_threshold(study, a, WHOLE_COLUMNS).items()}
        for a in ANGLES
    }

    def draw(ax, scan: Numbers, key: int | str, fmt: str, **style) -> None:
        common.draw_values(ax, THRESHOLDS, [row[key] for row in scan.values()], fmt, **style)
        ax.set(xlabel="threshold [e]", xlim=(-50, 1150))

    with study.figure("10_sizes", TITLE, 2, 2) as axes:
        for ax, angle in zip(axes.flat, ANGLES, strict=True):
            for size, marker in enumerate("os^vD", 1):
                draw(ax, pixels[angle], size, f"{marker}-", label=str(size))
            ax.set(ylabel="share of tracks [%]", ylim=(0, 100))
            ax.set_title(rf"$\theta$ = {angle}°", loc="left")
        axes[1, 1].legend(title="size along $x$", loc="center left", bbox_to_anchor=(0, 0.5))
    draw_distributions(study, scans, residuals=False)
    draw_distributions(study, scans, residuals=True)
    with study.figure("13_rms", TITLE, 2, 2) as axes:
        for ax, angle in zip(axes.flat, ANGLES, strict=True):
            for (key, symbol), colour in zip(POSITIONS.items(), common.COLOURS, strict=False):
                draw(ax, pixels[angle], key, "o-", color=colour, label=symbol)
                style = {"color": colour, "mfc": "none", "lw": 1}
                draw(ax, columns[angle], key, "s:", label=f"{symbol}, noise by column", **style)
            ax.set_ylabel(r"rms of $x_\mathrm{true} - x$ [µm]")
            ax.set_title(rf"$\theta$ = {angle}°", loc="left")
        axes[1, 1].legend(loc="upper left")

    normal = scans[0][660]
    return {
        "events": study.events(500_000),
        "pixels": pixels,
        "columns": columns,
        "peak": common.peak(abs(normal["true"] - normal["cog"]), 3, 12, 0.15),
    }


if __name__ == "__main__":
    common.main(run, __doc__)
