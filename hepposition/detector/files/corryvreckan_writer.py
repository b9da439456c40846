"""A set-up as the text of a Corryvreckan geometry and its masks."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.files.corryvreckan import BIG_PIXEL
from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.rotations import euler_angles
from hepposition.detector.setup import Setup, plane_label
from hepposition.errors import InputError

# Corryvreckan needs these keys. The time is that of a Mimosa26, which is the slowest usual sensor.
# So its cuts in time remove nothing, and its histograms of times still have a usable size.
_NEEDED = {"type": '"hepposition"', "time_resolution": "230us"}
# A scale that is nearer to 1 moves no hit by more than 0.01 µm.
_UNIT_SCALE = 1e-6


def device_names(setup: Setup) -> list[str]:
    """Return each plane's name in the characters that Corryvreckan takes, and each only once."""
    return _section_names(setup)[: len(setup.planes)]


def _section_names(setup: Setup) -> list[str]:
    """Return the names of the planes and then of the other devices. A usable one is kept."""
    given = [plane.name or "" for plane in setup.planes]
    given += [device.get("name", "device") for device in setup.telescope.other_devices]
    cleaned = [re.sub(r"[^A-Za-z0-9_]", "_", name) for name in given]
    usable = {name for name in given if name and name in cleaned and given.count(name) == 1}
    taken = set(usable)
    names = []
    for index, (own, name) in enumerate(zip(given, cleaned, strict=True)):
        if own not in usable:
            if not name or cleaned.count(name) > 1:
                name = f"{name or 'plane'}_{index}"
            while name in taken:
                name += f"_{index}"
        taken.add(name)
        names.append(name)
    return names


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
    other_names = _section_names(setup)[len(setup.planes) :]
    for name, device in zip(other_names, setup.telescope.other_devices, strict=True):
        sections.append((name, {key: text for key, text in device.items() if key != "name"}))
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
    keys |= plane.corryvreckan | _big_pixels(setup, index)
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
        keys["roi"] = ", ".join(f"[{_listed(corner, '')}]" for corner in _whole(plane.roi))
    return keys | ({"mask_file": f'"{mask}"'} if mask else {})


def _big_pixels(setup: Setup, index: int) -> dict[str, str]:
    """Return the keys for a plane's wide columns and rows, if it has any."""
    sensor = setup.sensor_of(index)
    wide = sensor.wide_columns, sensor.wide_rows
    for lines, pitch in zip(wide, sensor.pitch, strict=True):
        if not all(math.isclose(width, BIG_PIXEL * pitch) for _, width in lines):
            raise InputError(
                f"{setup.name}: {plane_label(setup, index)} has wide columns or rows that are not "
                "twice the pitch, which a Corryvreckan geometry cannot hold. Write a .toml file."
            )
    lists = [sorted(line for line, _ in lines) for lines in wide]
    return {"coordinates": '"cartesian_module"', "big_pixels": str(lists)} if any(wide) else {}


def _whole(corners: Sequence[tuple[float, float]]) -> Array:
    """Return a polygon's corners as whole pixels. They move inwards, so that no pixel is added."""
    given = np.array(corners)
    return np.asarray(np.where(given < given.mean(axis=0), np.ceil(given), np.floor(given)))


def _listed(values: Iterable[float], unit: str) -> str:
    """Return numbers with no exponent, which Corryvreckan would take for a part of the unit."""
    return ", ".join(
        np.format_float_positional(round(float(value), 9) + 0.0, trim="-") + unit
        for value in values
    )
