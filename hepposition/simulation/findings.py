"""The kinds of findings about the limits of the simulation."""

from hepposition.findings import Kind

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
UNDER_DEPLETED = Kind(
    "under-depleted",
    "note",
    "The bias is below the depletion voltage. Only the depleted depth gives a signal.",
    "If the real sensor is depleted, set `sensor.doping`: its default is the paper's sensor's.",
)
FIELD_OF_NEW_SENSOR = Kind(
    "field-of-new-sensor",
    "warning",
    "The sensor has a fluence and the default doping, at a bias that would hardly deplete it. "
    "The fluence sets the trapping alone, not the field, so the charge comes out too high.",
    "Set `sensor.doping` to the effective doping after irradiation, or set `sensor.field`.",
)
FIELD_TABLE_RESCALED = Kind(
    "field-table-rescaled",
    "warning",
    "The integral of the field table is over 10 % from the bias. The table is scaled to the "
    "bias, but a real field changes its shape with it.",
    "Give the table in V/µm or name its unit in the header, and make one for each bias.",
)
BULK_MAY_CONDUCT = Kind(
    "bulk-may-conduct",
    "warning",
    "An under-depleted sensor has a fluence below 5e12 neq/cm². Its undepleted bulk is simulated "
    "as an insulator, but may still conduct. The signal may come out too low.",
    "Simulate with `sensor.fluence = 0` too. The truth lies between the two.",
)
TRAPPING_OUT_OF_RANGE = Kind(
    "trapping-out-of-range",
    "warning",
    "The fluence lies outside the range of the trapping model. Extrapolated rates can be off by "
    "a factor of 2.",
    "Take the `sensor.trapping` that the text names, or fit `sensor.trapping_scale` to data.",
)
TRAPPING_TEMPERATURE = Kind(
    "trapping-temperature",
    "warning",
    "The sensor is over 45 K from the temperature at which the trapping rates were measured.",
    'Check that `sensor.temperature` is in kelvin, or has its unit, as in `"-20 °C"`.',
)
TRAPPING_NOT_DRAWN = Kind(
    "trapping-not-drawn",
    "warning",
    "With `sensor.carrier_statistics`, trapped carriers still give their mean signal. The "
    "fluctuation that this leaves out is not small against this read-out's noise.",
    "Add the finding's `fluctuation` to `readout.noise` in quadrature, for an upper limit.",
)
