"""Find set-up values that are allowed, but are more likely a bare number in another unit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hepposition.detector import findings as kinds
from hepposition.detector.setup import Setup, require_setup, sensitive
from hepposition.findings import Finding, distinct

# In µm. Planes cannot stand closer than a usual wafer is thick.
_LEAST_GAP = 300
# In GeV: that of CERN's SPS, the highest of any test beam.
_MOST_MOMENTUM = 450
# In X₀. A plane with more is a calorimeter, so the number is more likely in per cent.
_MOST_MATERIAL = 0.5
# In µm. No pitch or thickness is below the first, and no strip pitch above the second.
_LEAST_LENGTH, _MOST_PITCH = 1, 10_000
# In V/µm. Silicon breaks down near 30, and a mean field of three times that is a slip of the unit.
_MOST_FIELD = 100
# In ns. A carrier drifts at most 1 µm in this time, so less is more likely in seconds.
_LEAST_INTEGRATION_TIME = 0.01


def check_units(setup: Setup) -> tuple[Finding, ...]:
    """Return a finding for each value that no test beam has."""
    require_setup(setup)
    return distinct(
        kinds.IMPLAUSIBLE_VALUE(
            f"{setup.name}: {what.format(value)}. If another unit was meant, write it, as in "
            f'"{example}".',
            key=key,
            value=value,
        )
        for key, value, what, example in _implausible(setup)
    )


def _implausible(setup: Setup) -> Iterator[tuple[str, float, str, str]]:
    """Give the key, the value, a sentence for it, and an example with a unit."""
    sensors = [setup.sensor_of(plane) for plane in range(len(setup.planes))]
    thickest = max(sensor.thickness or 0 for sensor in sensors)
    gap = np.diff(sorted({setup.planes[index].z for index in sensitive(setup)})).min(initial=np.inf)
    if gap < max(thickest, _LEAST_GAP):
        yield "z", gap, "two planes are {:g} µm apart", "20 mm"
    if (momentum := setup.beam.momentum or 0) > _MOST_MOMENTUM:
        yield "momentum", momentum, "beam.momentum is {:g} GeV", "800 MeV"
    material = max(plane.material or setup.telescope.material or 0 for plane in setup.planes)
    if material > _MOST_MATERIAL:
        yield "material", material, "a plane has x/X₀ = {:g}", "1.5 %"
    for sensor in sensors:
        if not _LEAST_LENGTH <= min(sensor.pitch) <= _MOST_PITCH:
            yield "pitch", min(sensor.pitch), "a pitch is {:g} µm", "25 um"
        if sensor.thickness and sensor.thickness < _LEAST_LENGTH:
            yield "thickness", sensor.thickness, "a sensor is {:g} µm thick", "150 um"
        elif sensor.thickness and sensor.bias and sensor.bias > _MOST_FIELD * sensor.thickness:
            what = f"a bias of {{:g}} V would break down {sensor.thickness:g} µm of silicon"
            yield "bias", sensor.bias, what, "800 V"
        if (time := sensor.integration_time) and time < _LEAST_INTEGRATION_TIME:
            yield "integration_time", time, "sensor.integration_time is {:g} ns", "25 ns"
