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
    """The planes (*stations*) and the thin scatterers (*nodes*), in order along the beam.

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

    @property
    def s(self) -> Array:
        """`[station]`: the position along the beam."""
        return self.origin[:, 2]

    @property
    def in_telescope(self) -> Array:
        """`[station]`: whether it is a telescope plane."""
        return self.layer >= 0

    @property
    def telescope_axes(self) -> Array:
        """`[station, axis]`: whether a telescope plane measures it."""
        return np.asarray(self.measures & self.in_telescope[:, None])

    @property
    def layer_count(self) -> int:
        return int(self.layer.max()) + 1

    @property
    def is_outermost(self) -> Array:
        """`[station]`: whether it is in the telescope's first or last layer."""
        return np.asarray((self.layer == 0) | (self.layer == self.layer.max()))


class StationAxis(NamedTuple):
    """One axis of one station. It can index an array `[station, axis]`."""

    station: int
    axis: int


class _Node(NamedTuple):
    s: float
    station: int
    plane: int
    material: float


def layout_of(setup: Setup) -> TelescopeLayout:
    """Return the layout of a set-up."""
    planes = z_order(setup)
    to_beam = to_beam_frame(setup)
    poses = [pose_of(setup, plane).turned(to_beam) for plane in planes]
    groups = layers(setup, with_role(setup, "telescope"))
    layer_of_plane = {plane: number for number, group in enumerate(groups) for plane in group}
    nodes = []
    previous_s = 0.0
    for scatterer in scatterers(setup):
        station = planes.index(scatterer.plane)
        # This is the sensor's centre, which an offset along a turned plane moves along the beam.
        s = float(poses[station].origin[2])
        for place, material in scatterer.thin_layers:
            if scatterer.length:
                share_of_gap = (place - scatterer.start) / scatterer.length
                air_s = previous_s + share_of_gap * (s - previous_s)
                nodes.append(_Node(air_s, -1, -1, scatterer.length / 2 / X0_AIR))
            else:
                nodes.append(_Node(s, station, scatterer.plane, material))
                previous_s = s
    sensors = [setup.sensor_of(plane) for plane in planes]
    is_sensor = np.array([setup.planes[plane].role != "passive" for plane in planes])
    return TelescopeLayout(
        plane=np.array(planes),
        origin=np.array([pose.origin for pose in poses]),
        inverse=np.linalg.inv([pose.axes for pose in poses]),
        jacobian=np.linalg.inv([pose.axes[:2, :2] for pose in poses]),
        measures=(np.array([sensor.shape for sensor in sensors]) > 1) & is_sensor[:, None],
        pitch=np.array([sensor.pitch for sensor in sensors], np.float64),
        layer=np.array([layer_of_plane.get(plane, -1) for plane in planes]),
        node_s=np.array([node.s for node in nodes]),
        node_station=np.array([node.station for node in nodes]),
        node_plane=np.array([node.plane for node in nodes]),
        node_material=np.array([node.material for node in nodes]),
    )


def axes_where(mask: Array) -> list[StationAxis]:
    """Return the entries of `mask[station, axis]` that are true."""
    return [StationAxis(station, axis) for station, axis in np.argwhere(mask).tolist()]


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
    first = layout.s[layout.layer == 0].max()
    last = layout.s[layout.layer == layout.layer.max()].min()
    return np.asarray((layout.node_s > first) & (layout.node_s < last))


@kernel(inline="always")
def cross(
    origin: Array, inverse: Array, i: int, x: float, y: float, s: float, tx: float, ty: float
) -> tuple[float, float, float]:
    """Return the local x and y at which a line meets station `i`, and how far along s that is."""
    dx = x - origin[i, 0]
    dy = y - origin[i, 1]
    ds = s - origin[i, 2]
    height = inverse[i, 2, 0] * dx + inverse[i, 2, 1] * dy + inverse[i, 2, 2] * ds
    step = -height / (inverse[i, 2, 0] * tx + inverse[i, 2, 1] * ty + inverse[i, 2, 2])
    dx = dx + tx * step
    dy = dy + ty * step
    ds = ds + step
    return (
        inverse[i, 0, 0] * dx + inverse[i, 0, 1] * dy + inverse[i, 0, 2] * ds,
        inverse[i, 1, 0] * dx + inverse[i, 1, 1] * dy + inverse[i, 1, 2] * ds,
        step,
    )
