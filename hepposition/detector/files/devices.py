"""Planes from the devices in which other frameworks give a geometry."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hepposition.detector.rotations import euler_angles
from hepposition.detector.units import Unit

if TYPE_CHECKING:
    from hepposition.common.ragged import Array


@dataclass(frozen=True)
class Device:
    """A sensor with `global = rotation @ local + position` in µm, and the beam along z.

    `sensor` holds keys of `[sensor]`, and `plane` further keys of `[[planes]]`. Without a
    `rotation`, the orientation is among those.
    """

    name: str
    position: Sequence[float]
    rotation: Array | None
    sensor: dict[str, Any]
    plane: dict[str, Any] = field(default_factory=dict)


def quantities(text: str, unit: Unit, bare: str, count: int | None) -> list[float]:
    """Parse a list as Corryvreckan and Allpix Squared write it. `bare` is bare numbers' unit."""
    joined = re.sub(r"(?<=[\d.])\s+(?=[^\W\d])", "", re.sub(r"[\"'\[\]]", " ", text))
    words = joined.replace(",", " ").split()
    if count is not None and len(words) != count:
        comma = ". If it has a decimal comma, write a point" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"expected {count} value(s), not {len(words)}{comma}")
    return [unit(word + bare if word[-1] in "0123456789." else word) for word in words]


def setup_keys(devices: Sequence[Device]) -> dict[str, Any]:
    """Return `[sensor]` and `[[planes]]` for these devices, in their order."""
    sensors = [device.sensor for device in devices if device.sensor]
    common = {key: value for key, value in sensors[0].items() if all(key in s for s in sensors)}
    planes = []
    for device in devices:
        place = dict(zip(("offset_x", "offset_y", "z"), map(float, device.position), strict=True))
        turn = {} if device.rotation is None else {"orientation": euler_angles(device.rotation)}
        own = {key: value for key, value in device.sensor.items() if common.get(key) != value}
        planes.append({"name": device.name, **place, **turn, "sensor": own, **device.plane})
    return {"sensor": common, "planes": planes}
