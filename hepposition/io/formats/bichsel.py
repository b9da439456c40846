"""A collision spectrum as Bichsel's program tabulates it."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.text import lines_of, read_text
from hepposition.detector.files.named import MAX_TABLE_BYTES, check_size, path_of
from hepposition.errors import InputError
from hepposition.io.files import Name

_WHAT = "collision spectrum"
_PATH = re.compile(r"^[ \t]*+#[ \t]*+path[ \t]++(\d{1,9}\.\d{1,30})[ \t]++[uµμ]m", re.I | re.M)
# The program's header gives the mean free path, and its own tables agree with that to 0.1 %.
_PATH_TOLERANCE = 0.02
# With fewer rows and no header, a table is a model written by hand, and is taken as it stands.
_FEWEST_ROWS = 10
# A table may be thinned out, but a step of its index of so many usual ones is a gap.
_GAP = 10
# In eV. Silicon takes nothing below its band gap, and most collisions are at its plasmon of 17 eV.
_BAND_GAP = 1.0
_BELOW_PLASMON = 10.0
# The share of the collisions that a model's tail may put below the gap.
_BELOW_GAP = 0.01
# E² dΣ/dE of hard collisions in silicon is this, in eV/cm, times z²/β².
_RUTHERFORD = 178_300.0
_ELECTRON_MASS = 511e3
# In eV. One track in 400 has a harder collision in 150 µm, so a table may end here.
_FAR_ENOUGH = 1e6
# Far beyond any table, in eV and eV/cm, and far from overflowing.
_SMALLEST, _LARGEST = 1e-12, 1e18


def read_bichsel(path: Name) -> tuple[Array, Array]:
    """Return the energy in eV, and E² · dΣ/dE in eV/cm.

    After a line `START`, each line holds an index and these two numbers. A table that is cut
    short, or is in other units, is refused.
    """
    check_size(file := path_of(path, Path()), _WHAT, MAX_TABLE_BYTES)
    lines = lines_of(file, _WHAT)
    start = next((i + 1 for i, line in enumerate(lines) if line.text.upper() == "START"), 0)
    rows = [line.numbers("an index, the energy and E² dΣ/dE", 3) for line in lines[start:]]
    if len(rows) < 2:
        raise InputError(f"{path}: no table follows the line START. Give a whole table.")
    index, energy, weighted = np.array(rows).T
    sound = (energy > np.append(_SMALLEST, energy[:-1])) & (weighted >= 0)
    if not (sound := sound & (np.maximum(energy, weighted) < _LARGEST)).all():
        raise lines[start + int(sound.argmin())].error(
            "energies must be positive and ascend, the spectrum must not be negative, and both "
            f"must be below {_LARGEST:g}"
        )
    stated = _PATH.search(read_text(file, _WHAT)) if file.is_file() else None
    is_model = len(rows) < _FEWEST_ROWS and not stated
    if not is_model and (fault := _fault(energy, weighted, float(stated[1]) if stated else None)):
        raise InputError(f"{path}: {fault}.")
    steps = np.diff(index)
    if not (is_model or stated) and steps.max() > _GAP * np.median(steps) > 0:
        raise lines[start + int(steps.argmax()) + 1].error(
            "the index jumps, so rows are missing before this one. Give the whole table"
        )
    return energy.copy(), weighted.copy()


def _fault(energy: Array, weighted: Array, stated_path: float | None) -> str | None:
    """Return why this is no whole spectrum of silicon, if it is none."""
    rates = (weighted[1:] + weighted[:-1]) / 2 * -np.diff(1 / energy) * 1e-4  # in 1/µm
    if rates[energy[1:] <= _BAND_GAP].sum() > _BELOW_GAP * rates.sum():
        return (
            f"the energies start at {energy[0]:.3g}, and collisions lie below silicon's band gap. "
            "Give the energies in eV"
        )
    if energy[0] > _BELOW_PLASMON:
        return (
            f"the table starts at {energy[0]:.3g} eV, and lacks the soft collisions below. Give "
            "the whole table, in eV"
        )
    if energy[-1] < (needed := _least_end(weighted[-1])):
        return (
            f"the table ends at {energy[-1]:.3g} eV, and lacks the hard collisions up to "
            f"{needed:.2g} eV or more. Give the whole table"
        )
    if weighted.max() < 0.9 * _RUTHERFORD:
        return (
            f"E² dΣ/dE is at most {weighted.max():.3g}, but any particle has {_RUTHERFORD:g} eV/cm "
            "or more. Give it in eV/cm"
        )
    if stated_path and abs(stated_path * rates.sum() - 1) > _PATH_TOLERANCE:
        return (
            f"the rows give a mean free path of {1 / rates.sum():.4g} µm, but the header says "
            f"{stated_path:.4g} µm. Give the whole table in eV and eV/cm, or, if you changed it on "
            "purpose, remove the line '# path'"
        )
    return None


def _least_end(last: float) -> float:
    """Return the energy in eV that a table must reach, given its last E² dΣ/dE.

    That value tells the speed, and no particle's largest transfer is below an electron's T/2.
    """
    beta_squared = _RUTHERFORD / max(last, 1.001 * _RUTHERFORD)
    return 0.9 * min(_ELECTRON_MASS * (1 / math.sqrt(1 - beta_squared) - 1) / 2, _FAR_ENOUGH)
