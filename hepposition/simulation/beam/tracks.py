"""Tracks from the beam through the planes."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup, geometry
from hepposition.detector.material import between, scatterers
from hepposition.detector.pixel_edges import sensor_size
from hepposition.detector.setup import sensitive, z_order
from hepposition.simulation.beam.bremsstrahlung import largest_softening, photon_trials, radiate
from hepposition.simulation.beam.scattering import AIR, SCATTERER, SILICON, scatter, scatterer
from hepposition.simulation.draws import Key, Record, branch, inlined, normal, poisson, uniform

# Pairs stand for x and y.
BEAM = np.dtype(
    [
        ("centre", "f8", 2),
        ("spot", "f8", 2),
        ("secant", "f8", 2),  # µm in the common frame for a µm across the beam
        ("skew", "f8"),  # and along the common y for a µm along x, if the beam has both angles
        ("divergence", "f8"),
        ("tracks", "f8"),
        ("poisson", "?"),
        ("largest_softening", "f8"),
        ("photons", "f8"),  # upstream; see bremsstrahlung.photon_trials
    ],
    align=True,
)
# One plane, in the order in which the beam meets them.
STATION = np.dtype(
    [
        ("plane", "i8"),
        ("gap", SCATTERER),  # before the plane
        ("kink", SCATTERER),
        ("photons", "f8"),  # see bremsstrahlung.photon_trials
        ("shift", "f8", 2),
        ("to_local", "f8", (2, 2)),
        ("depth", "f8", 2),  # see geometry.depth_of
        ("slope", "f8", 2),  # local dx/dz and dy/dz of the beam's axis
        ("to_slope", "f8", (2, 2)),  # their change with the angles to that axis
        ("half_size", "f8", 2),  # negative for a passive plane, which no track hits
    ],
    align=True,
)
# A track in a plane's local frame.
CROSSING = np.dtype([("position", "f8", 2), ("slope", "f8", 2)])
# The branch of a track's key for the material upstream, beyond those of all planes.
_UPSTREAM = 1 << 40


def beam_table(setup: Setup) -> Array:
    """The one `BEAM` of a set-up."""
    beam = setup.beam
    tangents = np.tan(np.radians([beam.angle, beam.angle_y]))
    stretch = np.linalg.cholesky(np.eye(2) + np.outer(tangents, tangents))
    centre, spot = (beam.center_x, beam.center_y), (beam.spot_x, beam.spot_y)
    photons = photon_trials(beam, beam.upstream_material)
    rest = beam.tracks, beam.multiplicity == "poisson", largest_softening(beam), photons
    return np.array(
        [(centre, spot, np.diag(stretch), stretch[1, 0], math.radians(beam.divergence), *rest)],
        BEAM,
    )


def station_table(setup: Setup) -> Array:
    """Return a `STATION` for each plane."""
    order, beam, tails = z_order(setup), setup.beam, setup.telescope.scattering_tails
    total = sum(layer.material for layer in between(setup, sensitive(setup)))
    gaps = {layer.plane: layer for layer in scatterers(setup) if layer.length}
    materials = {layer.plane: layer.material for layer in scatterers(setup) if not layer.length}
    record = beam_table(setup)[0]
    stretch = np.diag(record["secant"]) + np.diag([record["skew"]], -1)
    stations = []
    for plane in order:
        air, gap = (gaps[plane].material, gaps[plane].length) if plane in gaps else (0.0, 0.0)
        material = materials[plane] if plane != order[-1] else 0.0
        matrix, shift = geometry.placement(setup, plane)
        to_local, sensor = np.linalg.inv(matrix), setup.sensor_of(plane)
        slope, is_sensor = np.array(geometry.incidence(setup, plane)), plane in sensitive(setup)
        stations.append(
            (
                plane,
                scatterer(beam, air, AIR, length=gap, tails=tails, total=total),
                scatterer(beam, material, SILICON, length=0, tails=tails, total=total),
                photon_trials(beam, material) if setup.telescope.bremsstrahlung else 0.0,
                shift,
                to_local,
                geometry.depth_of(setup, plane),
                slope,
                np.hypot(1, slope)[:, None] * to_local @ stretch,
                sensor_size(sensor) / 2 if is_sensor else (-1, -1),
            )
        )
    return np.array(stations, STATION)


@inlined
def track_count(beam: Record, key: Key) -> int:
    """The number of tracks in an event."""
    if beam.poisson:
        return poisson(key, beam.tracks)
    return int(beam.tracks) + int(uniform(key) < beam.tracks - int(beam.tracks))


@inlined
def follow(beam: Record, stations: Array, key: Key, crossings: Array) -> None:
    """Draw a track, and fill in its `CROSSING` of each plane. The spot lies in the first."""
    x = beam.centre[0] + beam.spot[0] * normal(branch(key, 0))
    y = beam.centre[1] + beam.spot[1] * normal(branch(key, 1))
    angle_x, angle_y, softening = 0.0, 0.0, 1.0
    if beam.photons > 0:
        softening, _ = radiate(beam.photons, branch(key, _UPSTREAM), 1.0, beam.largest_softening)
    if beam.divergence > 0:
        angle_x = beam.divergence * softening * normal(branch(key, 2))
        angle_y = beam.divergence * softening * normal(branch(key, 3))
    # The track is at (x, y) in the common frame, `ahead` µm past the last plane's `path_to`.
    ahead = 0.0
    for index in range(len(stations)):
        station, first = stations[index], 4 + 3 * index
        across_x = angle_x * (station.gap.length - ahead)
        across_y = angle_y * (station.gap.length - ahead)
        if station.gap.sigma + station.gap.count > 0:
            turn_x, turn_y, step_x, step_y = scatter(station.gap, branch(key, first), softening)
            across_x, across_y = across_x + step_x, across_y + step_y
            angle_x, angle_y = angle_x + turn_x, angle_y + turn_y
        x += across_x * beam.secant[0]
        y += across_y * beam.secant[1] + across_x * beam.skew

        # local = to_local · (position − shift + drift · ahead), and ahead = depth · local.
        drift_x, drift_y = angle_x * beam.secant[0], angle_y * beam.secant[1] + angle_x * beam.skew
        per_x = (
            station.depth[0] * station.to_local[0, 0] + station.depth[1] * station.to_local[1, 0]
        )
        per_y = (
            station.depth[0] * station.to_local[0, 1] + station.depth[1] * station.to_local[1, 1]
        )
        ahead = per_x * (x - station.shift[0]) + per_y * (y - station.shift[1])
        ahead /= 1 - per_x * drift_x - per_y * drift_y
        x, y = x + drift_x * ahead, y + drift_y * ahead
        crossing, dx, dy = crossings[station.plane], x - station.shift[0], y - station.shift[1]
        for axis in range(2):
            turn = station.to_slope[axis, 0] * angle_x + station.to_slope[axis, 1] * angle_y
            crossing.position[axis] = (
                station.to_local[axis, 0] * dx + station.to_local[axis, 1] * dy
            )
            crossing.slope[axis] = station.slope[axis] + turn
        if station.kink.sigma + station.kink.count > 0:
            scale = softening
            if station.photons > 0:
                own, largest = branch(key, first + 1), beam.largest_softening
                softening, scale = radiate(station.photons, own, softening, largest)
            turn_x, turn_y, _, _ = scatter(station.kink, branch(key, first + 2), scale)
            angle_x, angle_y = angle_x + turn_x, angle_y + turn_y
