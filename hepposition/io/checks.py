"""Checks that the readers of several formats make."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.io import findings as kinds


def check_unread_detectors(
    file: str, present: Sequence[str], read: Collection[str]
) -> list[Finding]:
    """Return a finding if some of the detectors in a file are not read."""
    unread = [name for name in present if name not in read]
    text = f"{file}: the set-up has no plane for {', '.join(unread)}, so it is not read."
    return [kinds.PLANES_NOT_READ(text, detectors=unread)] if unread else []


def check_pitch(
    file: str, detector: str, pitch: Sequence[float], setup: Setup, plane: int, fix: str
) -> list[Finding]:
    """Return a finding if a detector's pitch in µm is not that of its plane in the set-up."""
    given = setup.sensor_of(plane)
    if np.allclose(pitch, given.pitch, rtol=1e-4):
        return []
    text = (
        f"{file}: {detector} has pixels of {pitch[0]:g} × {pitch[1]:g} µm, but the set-up says "
        f"{given.pitch_x:g} × {given.pitch_y:g} µm. {fix}"
    )
    return [kinds.PITCH_DIFFERS(text, plane=plane, pitch=list(pitch))]


def check_equal_lengths(
    file: str, unit: str, lengths: Sequence[int], names: Sequence[str] = ()
) -> list[Finding]:
    """Return a finding if planes that are matched by their order differ in their length."""
    if len(set(lengths)) <= 1:
        return []
    items = map("{} {}".format, names, lengths) if names else map(str, lengths)
    text = (
        f"{file}: the planes differ in their number of {unit} ({', '.join(items)}). The first "
        f"{min(lengths)} are read. If a plane missed events before its end, it is out of step "
        "from there on."
    )
    return [kinds.UNEQUAL_LENGTHS(text, entries=list(lengths))]
