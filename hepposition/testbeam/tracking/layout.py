"""A set-up's sensors and scatterers in the beam's frame, as flat arrays for the kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import layers, pose_of, to_beam_frame
from hepposition.detector.material import X0_AIR, scatterers
from hepposition.detector.setup import with_role, z_order


class TelescopeLayout(NamedTuple):
    """Stations are the planes and nodes the thin scatterers, both in order along the beam.

    The beam runs along the third coordinate, s. Lengths are in µm.

    Attributes
    ----------
    plane
        `[station]`: the index in `[[planes]]`.
    origin, inverse
        `[station]`: `inverse @ (point − origin)` is the local x, y and distance from the sensor.
    jacobian
        `[station]`: the change of the local x and y with a track's displacement across the beam.
    measures
        `[station, axis]`: False along the strips of a strip sensor, and for a passive plane.
    pitch
        `[station, axis]`.
    layer
        `[station]`: counts the telescope's layers, and is -1 for any other plane.
    node_s, node_station, node_plane
        `[node]`: its position; its station or -1; and its plane, or -1 for air.
    node_material
        `[node]`: x/X₀, for air also where `telescope.air` is off.
    """

    plane: Array
    origin: Array
    inverse: Array
    jacobian: Array
    measures: Array
    pitch: Array
    layer: Array
    node_s: Array
    node_station: Array
    node_plane: Array
    node_material: Array


def layout_of(setup: Setup) -> TelescopeLayout:
    """Return the layout of a set-up."""
    planes, turn = z_order(setup), to_beam_frame(setup)
    poses = [pose_of(setup, index).turned(turn) for index in range(len(setup.planes))]
    groups = layers(setup, with_role(setup, "telescope"))
    layer = {index: number for number, group in enumerate(groups) for index in group}
    nodes, before = [], 0.0
    for scatterer in scatterers(setup):
        # Between the sensors' centres, which an offset along a turned plane moves along the beam.
        s = float(poses[scatterer.plane].origin[2])
        for place, material in scatterer.thin_layers:
            if scatterer.length:
                share = (place - scatterer.start) / scatterer.length
                nodes.append((before + share * (s - before), -1, -1, scatterer.length / 2 / X0_AIR))
            else:
                station = planes.index(scatterer.plane)
                nodes.append((s, station, scatterer.plane, material))
                before = s
    sensors = [setup.sensor_of(index) for index in planes]
    is_sensor = np.array([setup.planes[index].role != "passive" for index in planes])
    return TelescopeLayout(
        np.array(planes),
        np.array([poses[index].origin for index in planes]),
        np.linalg.inv([poses[index].axes for index in planes]),
        np.linalg.inv([poses[index].axes[:2, :2] for index in planes]),
        (np.array([sensor.shape for sensor in sensors]) > 1) & is_sensor[:, None],
        np.array([sensor.pitch for sensor in sensors], np.float64),
        np.array([layer.get(index, -1) for index in planes]),
        *map(np.array, zip(*nodes, strict=True)),
    )


def station_of(layout: TelescopeLayout, plane: int) -> int:
    """Return the station of a plane."""
    return int(stations_of(layout, np.array(plane)))


def stations_of(layout: TelescopeLayout, plane: Array) -> Array:
    """Return the station of each of these planes."""
    return np.asarray(np.argsort(layout.plane).astype(np.int16)[plane])


def directions_of(layout: TelescopeLayout) -> Array:
    """Return `[station, axis]`: which direction across the beam an axis mostly measures, or -1."""
    return np.asarray(np.where(layout.measures, abs(layout.jacobian).argmax(axis=2), -1))


def inner_nodes(layout: TelescopeLayout) -> Array:
    """Return which nodes lie between the telescope's outermost layers, and so bend its tracks."""
    s = layout.origin[:, 2]
    first, last = s[layout.layer == 0].max(), s[layout.layer == layout.layer.max()].min()
    return np.asarray((layout.node_s > first) & (layout.node_s < last))


@kernel(inline="always")
def cross(
    origin: Array, inverse: Array, i: int, x: float, y: float, s: float, tx: float, ty: float
) -> tuple[float, float, float]:
    """Return the local x and y at which a line meets station `i`, and how far along s that is."""
    dx, dy, ds = x - origin[i, 0], y - origin[i, 1], s - origin[i, 2]
    height = inverse[i, 2, 0] * dx + inverse[i, 2, 1] * dy + inverse[i, 2, 2] * ds
    step = -height / (inverse[i, 2, 0] * tx + inverse[i, 2, 1] * ty + inverse[i, 2, 2])
    dx, dy, ds = dx + tx * step, dy + ty * step, ds + step
    return (
        inverse[i, 0, 0] * dx + inverse[i, 0, 1] * dy + inverse[i, 0, 2] * ds,
        inverse[i, 1, 0] * dx + inverse[i, 1, 1] * dy + inverse[i, 1, 2] * ds,
        step,
    )
