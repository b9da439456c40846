"""A set-up as the text of a Corryvreckan geometry and its masks."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.rotations import euler_angles
from hepposition.detector.setup import Setup, plane_label
from hepposition.errors import InputError

# Corryvreckan needs these keys. The time is so long that its cuts in time remove nothing.
_NEEDED = {"type": '"hepposition"', "time_resolution": "1s"}
# A scale that is nearer to 1 moves no hit by more than 0.01 µm.
_UNIT_SCALE = 1e-6


def device_names(setup: Setup) -> list[str]:
    """Return each plane's name in the characters that Corryvreckan takes, and each only once."""
    names = [re.sub(r"[^A-Za-z0-9_.-]", "_", plane.name or "") for plane in setup.planes]
    return [
        name if name and names.count(name) == 1 else f"{name or 'plane'}_{index}"
        for index, name in enumerate(names)
    ]


def mask_text(pixels: Iterable[tuple[int, int]], rows: int) -> str:
    """Return a mask file for these pixels, of which -1 stands for a whole column or row."""
    lines = []
    for col, row in pixels:
        if col < 0:
            lines += [f"r {each}" for each in ([row] if row >= 0 else range(rows))]
        else:
            lines.append(f"c {col}" if row < 0 else f"p {col} {row}")
    return "".join(f"{line}\n" for line in lines)


def geometry_text(setup: Setup, reference: int, masks: Mapping[int, str]) -> str:
    """Return the geometry with the beam along z. `masks` names the planes' mask files."""
    sections = [
        (name, _device(setup, index, index == reference, masks.get(index)))
        for index, name in enumerate(device_names(setup))
    ]
    for device in setup.telescope.other_devices:
        keys = dict(device)
        sections.append((keys.pop("name", "device"), keys))
    lines = (
        line
        for name, keys in sections
        for line in (f"[{name}]", *(f"{key} = {text}" for key, text in keys.items()), "")
    )
    return "".join(" ".join(line.splitlines()) + "\n" for line in lines)


def _device(setup: Setup, index: int, is_reference: bool, mask: str | None) -> dict[str, str]:
    plane, sensor = setup.planes[index], setup.sensor_of(index)
    if max(abs(plane.scale_x - 1), abs(plane.scale_y - 1)) > _UNIT_SCALE:
        raise InputError(
            f"{setup.name}: {plane_label(setup, index)} has scale_x or scale_y, which a "
            "Corryvreckan geometry cannot hold. Set them to 1, or write a .toml file."
        )
    if sensor.wide_columns or sensor.wide_rows:
        raise InputError(
            f"{setup.name}: {plane_label(setup, index)} has wide columns or rows, which are not "
            "written to a Corryvreckan geometry. Write a .toml file."
        )
    pose = pose_of(setup, index).turned(to_beam_frame(setup))
    # A mirrored sensor is one that faces the other way.
    x_axis, y_axis = (pose.axes[:, :2] / [plane.scale_x, plane.scale_y]).T
    rotation = np.column_stack([x_axis, y_axis, np.cross(x_axis, y_axis)])
    keys = _NEEDED | {
        "number_of_pixels": _listed(sensor.shape, ""),
        "pixel_pitch": _listed(sensor.pitch, "um"),
        "spatial_resolution": _listed([p / math.sqrt(12) for p in sensor.pitch], "um"),
    }
    roles = [plane.role] * (plane.role != "telescope") + ["reference"] * is_reference
    keys |= {"role": ", ".join(f'"{role}"' for role in roles)} if roles else {}
    keys |= plane.corryvreckan
    keys |= {
        "position": _listed(pose.origin, "um"),
        "orientation_mode": f'"{plane.orientation_mode}"',
        "orientation": _listed(euler_angles(rotation, plane.orientation_mode), "deg"),
    }
    if any(known := (plane.resolution_x, plane.resolution_y)):
        widths = [own or p / math.sqrt(12) for own, p in zip(known, sensor.pitch, strict=True)]
        keys["spatial_resolution"] = _listed(widths, "um")
    if (
        material := setup.telescope.material if plane.material is None else plane.material
    ) is not None:
        keys["material_budget"] = _listed([material], "")
    if plane.roi:
        keys["roi"] = ", ".join(f"[{_listed(corner, '')}]" for corner in plane.roi)
    return keys | ({"mask_file": f'"{mask}"'} if mask else {})


def _listed(values: Iterable[float], unit: str) -> str:
    """Return numbers with no exponent, which Corryvreckan would take for a part of the unit."""
    return ", ".join(
        np.format_float_positional(round(float(value), 9) + 0.0, trim="-") + unit
        for value in values
    )
