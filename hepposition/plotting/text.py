"""Labels for plots: our symbols typeset, and users' text as it is."""

from __future__ import annotations

import re

import numpy as np

from hepposition.common.ragged import Hist

BINARY = r"pitch/$\sqrt{12}$"
# Fitted to the pixels of a screen, small text gets up to so much wider.
_HINTED = 1.08
_SYMBOLS = {
    r"Δ([xy])_3M": r"$\\Delta \1_\\mathrm{3M}$",
    r"χ²": r"$\\chi^2$",
    r"\b(along|in-pixel) ([xy])\b": r"\1 $\2$",
    r"^([xy])\b": r"$\1$",
}


def shortened(text: str, most: int) -> str:
    """Return a text as one line of at most so many letters."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return line if len(line) <= most else f"{line[: most - 1]}…"


def plain(text: str, most: int = 60) -> str:
    """Return a user's text as one short line that matplotlib does not take for a formula."""
    return shortened(text, most).replace("$", r"\$")


def typeset(label: str) -> str:
    """Return one of our own labels with its symbols in mathtext.

    >>> print(typeset("Δx_3M [µm]"))
    $\\Delta x_\\mathrm{3M}$ [µm]
    """
    for symbol, formula in _SYMBOLS.items():
        label = re.sub(symbol, formula, label)
    return label


def printed_width(text: str, weight: str = "normal") -> float:
    """Return about how wide a line is in the current font, in font sizes.

    A formula is measured by its letters, as typesetting it once more would be slow.
    """
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    letters = re.sub(r"\\mathrm|[${}_^]", "", re.sub(r"\\(?!mathrm)[a-zA-Z]+", "W", text))
    font = FontProperties(size=1, weight=weight)
    return _HINTED * text_to_path.get_text_width_height_descent(letters, font, ismath=False)[0]


def per_bin(counted: str, histogram: Hist) -> str:
    """Return the label of a histogram's counts, with the width of its bins.

    >>> import hist
    >>> per_bin("tracks", hist.Hist(hist.axis.Regular(40, -10, 10, label="residual [µm]")))
    'tracks / 0.5 µm'
    """
    axis = histogram.axes[0]
    if not np.allclose(axis.widths, width := axis.widths[0]):
        return f"{counted} / charge code"
    if axis.name in ("size", "col", "row"):
        return counted if width == 1 else f"{counted} / {width:g} {axis.label}s"
    if axis.name == "in_pixel":
        return f"{counted} / (pitch/{axis.size})"
    number = np.format_float_positional(width, 3, fractional=False, trim="-")
    is_length = axis.label.endswith("[µm]")
    return f"{counted} / {number} µm" if is_length else f"{counted} / bin of {number}"
