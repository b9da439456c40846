"""What the studies share: options, plot style, one plane's residuals, and uncertainties."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import awkward as ak
import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.colors import to_hex
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

import hepposition as hp

Array = NDArray[Any]
Numbers = dict[Any, Any]

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "analysis" / "figures"
QUICK_EVENTS = 10_000

# Inputs from the paper. It has 25 angles from 0° to 30°, among them 8.75° and 27.5°.
PITCH = 25.0
MOST_PROBABLE_CHARGE = 11_000
ANGLES = np.linspace(0, 30, 25)
BEST_ANGLE = 8.75
SCATTERING = 2.1
# One long row has one noise and one threshold for each column.
WHOLE_COLUMNS = {"sensor.rows": 1, "sensor.pitch_y": "10 mm"}

BLUE, ORANGE, RED, GREY, PURPLE = "#3f90da", "#e69500", "#bd1f01", "#717581", "#832db6"
COLOURS = [BLUE, RED, ORANGE, PURPLE, GREY, "#2a9d6f"]
POSITIONS = {"cog": r"$x_\mathrm{rec}$", "corrected": r"$x_\mathrm{corr}$"}
ANGLE_LABEL = r"track angle $\theta$ [°]"
STYLE = {
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "axes.labelsize": 13,
    "axes.labelpad": 4,
    "axes.titlesize": 12,
    "axes.formatter.limits": (-4, 6),
    "figure.constrained_layout.use": True,
    "font.size": 12,
    "legend.fontsize": 11,
    "legend.title_fontsize": 11,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    **{f"{axis}tick.labelsize": 11 for axis in "xy"},
    **{f"{axis}tick.major.size": 6 for axis in "xy"},
    **{f"{axis}tick.minor.size": 3 for axis in "xy"},
}
# Layout, small ticks and formulas take most of a quick run's time.
DRAFT = {
    "figure.constrained_layout.use": False,
    "text.parse_math": False,
    **{f"{axis}tick.minor.visible": False for axis in "xy"},
}


@dataclass(frozen=True)
class Study:
    """Where a study draws, and with what statistics and collision spectrum."""

    output: Path
    quick: bool = False
    table: Path | None = None

    def events(self, full: int) -> int:
        return QUICK_EVENTS if self.quick else full

    def setup(self, preset: str, changes: Mapping[str, Any] | None = None) -> hp.Setup:
        table = {"beam.spectrum": str(self.table)} if self.table else {}
        return hp.Setup.load(preset).replace({**table, **(changes or {})})

    def spectrum(self) -> hp.CollisionSpectrum:
        if self.table:
            return hp.read_spectrum(self.table)
        return hp.collision_spectrum(self.setup("pixel").beam)

    @contextmanager
    def figure(self, name: str, title: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
        """Axes to draw in. The figure is labelled as simulated and saved as PNG and PDF."""
        with plt.style.context([mplhep.style.ATLAS, STYLE, DRAFT if self.quick else {}]):
            size = (1 + 4.8 * columns, 0.8 + 3.4 * rows)
            figure, axes = plt.subplots(rows, columns, figsize=size)
            figure.suptitle(f"Simulated: {title}", x=0.01, ha="left", size=13)
            yield axes
            self.output.mkdir(parents=True, exist_ok=True)
            for suffix in ("png",) if self.quick else ("png", "pdf"):
                figure.savefig(self.output / f"{name}.{suffix}", dpi=40 if self.quick else 120)
            plt.close(figure)


def publish_images(study: Study, names: Iterable[str]) -> None:
    """Renew these figures in the manual, where a palette keeps them small."""
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    for name in names:
        with Image.open(study.output / f"{name}.png") as image:
            image.convert("RGB").quantize(128).save(folder / f"{name}.png", optimize=True)


@contextmanager
def expecting(*codes: str) -> Iterator[None]:
    """Silence the findings of these codes, which a study provokes on purpose. Others still warn."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hp.AnalysisWarning)
        yield
    for warning in caught:
        if getattr(getattr(warning.message, "finding", None), "code", None) not in codes:
            warnings.warn(warning.message, stacklevel=3)


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("output", nargs="?", type=Path, help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="few events, to try the scripts")
    parser.add_argument(
        "--spectrum",
        type=lambda name: Path(name).resolve(),
        help="a collision spectrum in Bichsel's format, in place of the package's own",
    )
    return parser


def main(run: Callable[[Study], Numbers], description: str | None, output: Path = FIGURES) -> None:
    """Run one study from the command line, and print its numbers."""
    parser = options(description)
    given = parser.parse_args()
    study = Study(given.output or output, given.quick, given.spectrum)
    try:
        numbers = run(study)
    except hp.InputError as error:
        parser.error(str(error))
    print("Simulated. Lengths are in µm, shares in %, and uncertainties statistical.")
    print(*_lines(numbers), f"The figures are in {study.output}", sep="\n")


def _lines(numbers: Numbers, indent: str = "") -> Iterator[str]:
    for name, value in numbers.items():
        if isinstance(value, dict) and any(isinstance(part, dict) for part in value.values()):
            yield f"{indent}{name}"
            yield from _lines(value, indent + "  ")
        elif isinstance(value, dict):
            cells = (f"{key}: {show(part)!s:15}" for key, part in value.items())
            yield f"{indent + str(name):24} {' '.join(cells)}".rstrip()
        else:
            yield f"{indent + str(name):24} {show(value)}"


@dataclass(frozen=True)
class Value:
    """A number and its statistical uncertainty, shown down to the first digit of that."""

    value: float
    error: float

    def __str__(self) -> str:
        if not self.error > 0:
            return f"{self.value:.4g}"
        digits = max(0, -math.floor(math.log10(float(f"{self.error:.0e}"))))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def show(value: Any) -> Any:
    """Computed numbers, which have no uncertainty, get four digits."""
    return f"{value:.4g}" if isinstance(value, float) else value


def estimate(statistic: Callable[..., Any], *samples: Array) -> Value:
    """A statistic of all events, with the uncertainty from its spread over 20 parts of them."""
    parts = zip(*(np.array_split(sample, 20) for sample in samples), strict=True)
    spread = np.std([statistic(*part) for part in parts], ddof=1)
    return Value(float(statistic(*samples)), float(spread) / math.sqrt(20))


def share(chosen: Array) -> Value:
    """The percentage of true entries, with its binomial uncertainty."""
    p = float(chosen.mean())
    return Value(100 * p, 100 * math.sqrt(p * (1 - p) / len(chosen)))


def rms(values: Any, cut: float = math.inf) -> Value:
    """The plain rms, or with `cut=6` the paper's reduced rms."""
    found = hp.reduced_rms(values, cut=cut)
    return Value(found.value, found.error)


def smoothed(values: Array, low: float, high: float, blur: float) -> tuple[Array, Array]:
    """Points from `low` to `high`, and the density there after a Gaussian blur."""
    counts, edges = np.histogram(values, 4000, (low, high))
    step = edges[1] - edges[0]
    return edges[1:] - step / 2, ndimage.gaussian_filter1d(counts / len(values) / step, blur / step)


def peak(values: Array, low: float, high: float, blur: float) -> Value:
    """The most probable value between `low` and `high`."""

    def highest(part: Array) -> Any:
        x, density = smoothed(part, low, high, blur)
        return x[density.argmax()]

    return estimate(highest, values)


def fwhm(x: Array, density: Array) -> float:
    return float(np.ptp(x[density >= density.max() / 2]))


def draw_density(ax: Any, values: Array, edges: Array, total: int = 0, **style: Any) -> None:
    """A histogram as a density: the share of `total` entries, by default all, in a unit of x."""
    density = np.histogram(values, edges)[0] / np.diff(edges) / (total or len(values))
    if "color" in style:  # mplhep 1.0 takes an RGB tuple for three histograms' colours
        style["color"] = to_hex(style["color"])
    mplhep.histplot(density, edges, ax=ax, yerr=False, edges=False, **style)


def draw_values(ax: Any, x: Any, values: Any, fmt: str = "o-", **style: Any) -> None:
    ax.errorbar(x, [v.value for v in values], [v.error for v in values], fmt=fmt, **style)


def charge_limit(setup: hp.Setup) -> float:
    """Table 1's largest charge: twice the most probable one, taken to grow with the path."""
    return 2 * MOST_PROBABLE_CHARGE / math.cos(math.radians(setup.beam.angle))


def tracks(
    hits: ak.Array, truth: ak.Array | None, setup: hp.Setup, limit: float = math.inf
) -> dict[str, Array]:
    """The tracks' clusters in one plane, with a charge below `limit`.

    Gives the projected `size`, and the positions `true`, `cog` and `corrected`, each from the
    centre of the pixel that the track crossed.
    """
    clusters = hp.cluster(hits, setup, profiles=False)
    clusters = hp.match_truth(clusters, truth, setup)
    clusters = clusters[np.isfinite(clusters.x_true) & (clusters.charge < limit)]
    found = ak.flatten(hp.calibrate(clusters, setup, errors=False).apply(clusters))
    true = found.x_true.to_numpy()
    centre = true - in_pixel(true)
    return {
        "size": found.size_x.to_numpy(),
        "true": true - centre,
        "cog": found.x_cog.to_numpy() - centre,
        "corrected": found.x.to_numpy() - centre,
    }


def in_pixel(x: Array) -> Array:
    """The distance from the nearest pixel's centre. The presets have a border at x = 0."""
    return x % PITCH - PITCH / 2


def widths(found: Mapping[str, Array], cut: float = math.inf) -> dict[str, Value]:
    """The rms of x_true − x for the centre of gravity and the corrected position."""
    return {name: rms(found["true"] - found[name], cut) for name in POSITIONS}
