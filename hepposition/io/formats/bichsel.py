"""A collision spectrum as Bichsel's program tabulates it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.text import lines_of
from hepposition.errors import InputError
from hepposition.io.files import Name


def read_bichsel(path: Name) -> tuple[Array, Array]:
    """Return the energy in eV, and E² · dΣ/dE in eV/cm.

    After a line `START`, each line holds an index and these two numbers.
    """
    lines = lines_of(Path(path), "collision spectrum")
    start = next((i + 1 for i, line in enumerate(lines) if line.text.upper() == "START"), 0)
    rows = [line.numbers("an index, the energy and E² dΣ/dE", 3) for line in lines[start:]]
    if len(rows) < 2:
        raise InputError(f"{path}: no table follows the line START. Give a whole table.")
    _, energy, weighted = np.array(rows).T
    sound = (np.diff(energy, prepend=0) > 0) & (weighted >= 0)
    if not sound.all():
        raise lines[start + int(sound.argmin())].error(
            "energies must be positive and ascend, and the spectrum must not be negative"
        )
    return energy.copy(), weighted.copy()
