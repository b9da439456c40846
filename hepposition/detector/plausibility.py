"""Values that are allowed, but are more likely a bare number in another unit."""

from __future__ import annotations

import numpy as np

from hepposition.detector.setup import Setup, require_setup
from hepposition.findings import warn


def warn_of_odd_units(setup: Setup) -> None:
    """One warning for each value that no test beam has."""
    require_setup(setup)
    sensors = [setup.sensor_of(plane) for plane in range(len(setup.planes))]
    thickest = max(sensor.thickness or 0 for sensor in sensors)
    gap = np.diff(sorted(plane.z for plane in setup.planes)).min(initial=np.inf)
    material = max(plane.material or setup.telescope.material or 0 for plane in setup.planes)
    doubts = [(gap < max(thickest, 300), f"two planes are {gap:g} µm apart", '"20 mm"')]
    momentum = setup.beam.momentum or 0
    doubts.append((momentum > 450, f"beam.momentum is {momentum:g} GeV", '"800 MeV"'))
    doubts.append((material > 0.5, f"a plane has x/X₀ = {material:g}", '"1.5 %"'))
    for sensor in sensors:
        pitch, thickness = min(sensor.pitch), sensor.thickness or 1
        doubts.append((not 1 <= pitch <= 10_000, f"a pitch is {pitch:g} µm", '"25 um"'))
        doubts.append((thickness < 1, f"a sensor is {thickness:g} µm thick", '"150 um"'))
    for what, example in dict.fromkeys(doubt[1:] for doubt in doubts if doubt[0]):
        warn(f"{setup.name}: {what}. If another unit was meant, write it, as in {example}.")
