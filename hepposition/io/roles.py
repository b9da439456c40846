"""The planes that give hits, and those under test."""

from __future__ import annotations

from hepposition.detector import Setup


def with_role(setup: Setup, role: str) -> list[int]:
    """Return the indices of the planes with this role."""
    return [i for i, plane in enumerate(setup.planes) if getattr(plane, "role", None) == role]


def sensitive(setup: Setup) -> list[int]:
    """Return the indices of the planes that give hits."""
    return [i for i in range(len(setup.planes)) if i not in with_role(setup, "passive")]
