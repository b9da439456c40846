"""Planes from the positions and rotation matrices in which other frameworks give a geometry."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hepposition.detector.units import Unit
from hepposition.findings import warn

# A difference in shear that moves a hit by 10 µm at 5 mm from the centre.
MAX_SHEAR = 2e-3


@dataclass(frozen=True)
class Device:
    """A sensor with `global = rotation @ local + position` in µm, and the beam along z.

    `sensor` holds keys of `[sensor]`, and `plane` further keys of `[[planes]]`.
    """

    name: str
    position: Sequence[float]
    rotation: NDArray[np.float64]
    sensor: dict[str, Any]
    plane: dict[str, Any] = field(default_factory=dict)


def quantities(text: str, unit: Unit, bare: str, count: int) -> list[float]:
    """A list as Corryvreckan and Allpix Squared write it. `bare` is the unit of bare numbers."""
    joined = re.sub(r"(?<=[\d.])\s+(?=[^\W\d])", "", re.sub(r"[\"'\[\]]", " ", text))
    words = joined.replace(",", " ").split()
    if len(words) != count:
        comma = ". If it has a decimal comma, write a point" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"expected {count} value(s), not {len(words)}{comma}")
    return [unit(word + bare if word[-1] in "0123456789." else word) for word in words]


def setup_keys(devices: Sequence[Device], origin: str) -> dict[str, Any]:
    """`[sensor]` and `[[planes]]` for these devices, in their order."""
    common = {k: v for k, v in devices[0].sensor.items() if all(k in d.sensor for d in devices)}
    planes, shears = [], []
    for device in devices:
        turn, shear = _turn(device.rotation)
        place = dict(zip(("offset_x", "offset_y", "z"), map(float, device.position), strict=True))
        own = {key: value for key, value in device.sensor.items() if common.get(key) != value}
        planes.append({"name": device.name, **place, **turn, "sensor": own, **device.plane})
        shears.append(shear)
    if (spread := np.ptp(shears, axis=0).max()) > MAX_SHEAR:
        warn(
            f"{origin}: planes are tilted about both x and y, and not alike. That shears them "
            f"against each other by up to {1000 * spread:.0f} mrad, which a set-up cannot hold. "
            "Take a triplet of planes with the same orientation."
        )
    return {"sensor": common, "planes": planes}


def _turn(rotation: NDArray[np.float64]) -> tuple[dict[str, Any], NDArray[np.float64]]:
    """Mirror, rotation and tilts, and the map from what the beam sees to what these give."""
    seen = rotation[:2, :2]
    left, _, right = np.linalg.svd(seen)
    nearest = left @ right
    slopes = nearest @ rotation[2, :2]
    tilts = np.arctan2(slopes, abs(rotation[2, 2]))
    mirrored = np.linalg.det(nearest) < 0
    mirror_x = bool(mirrored and nearest[0, 0] < 0)
    x_axis = -nearest[:, 0] if mirror_x else nearest[:, 0]
    angles = np.degrees([math.atan2(x_axis[1], x_axis[0]), *tilts]).round(10) + 0.0
    keys = dict(zip(("rotation", "tilt_x", "tilt_y"), angles.tolist(), strict=True))
    keys |= {"mirror_x": mirror_x, "mirror_y": bool(mirrored and not mirror_x)}
    return keys, np.cos(tilts)[:, None] * nearest @ np.linalg.pinv(seen)
