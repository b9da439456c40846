"""The kinds of findings about the limits of the simulation."""

from hepposition.findings import Kind

UPSTREAM_MATERIAL_IGNORED = Kind(
    "upstream-material-ignored",
    "note",
    "`beam.upstream_material` acts by bremsstrahlung, and this particle does not radiate.",
    "Unset the key, or check `beam.particle`.",
)
LARGE_DIVERGENCE = Kind(
    "large-divergence",
    "warning",
    "The divergence changes a track's path in the sensor by over 10 %. The energy loss follows "
    "the path to first order only.",
    "Check that `beam.divergence` has its unit. For a wide beam, simulate each angle by itself.",
)
PARTICLE_SLOWS_DOWN = Kind(
    "particle-slows-down",
    "warning",
    "The particle would lose over 10 % of its kinetic energy in the sensors, but is simulated "
    "at a constant momentum. Charges and scattering come out too small.",
    "Check that `beam.momentum` is in GeV, or simulate each plane at its own momentum.",
)
SCATTERING_IN_SENSOR = Kind(
    "scattering-in-sensor",
    "warning",
    "The particle scatters by over 0.05 rad within one sensor, but is simulated as straight "
    "there. Clusters come out too narrow.",
    "Check that `beam.momentum` is in GeV. A β source needs a Geant4 simulation.",
)
HIGHLY_CHARGED_ION = Kind(
    "highly-charged-ion",
    "warning",
    "The collision model scales with z² and takes the ion as bare. From zα/β = 0.35 on, its "
    "energy loss is off by over 2 %.",
    "Give the ion's own collision spectrum as `beam.spectrum`.",
)
THRESHOLD_IN_NOISE = Kind(
    "threshold-in-noise",
    "warning",
    "The threshold is below 2 σ of the noise. Noise is simulated only around the track, so its "
    "hits carry the true position, and the resolution comes out too good.",
    "Raise `readout.threshold`. It applies after `readout.gain`.",
)
