"""The kinds of findings about the set-up."""

from hepposition.findings import Kind

IMPLAUSIBLE_VALUE = Kind(
    "implausible-value",
    "warning",
    "A value is allowed, but no test beam has it. A bare number is in µm, GeV, V, ns or a plain "
    "fraction.",
    'If another unit was meant, write it, as in `"20 mm"`, `"800 MeV"` or `"1.5 %"`.',
)
KEY_IGNORED = Kind(
    "key-ignored",
    "warning",
    "A key that you have set has no effect here: the command has no step that uses it, or the key "
    "needs another one. [The set-up's page](setup.md) has the use of each key.",
    "Use what the text names, or leave the key out for this command.",
)
UPSTREAM_MATERIAL_IGNORED = Kind(
    "upstream-material-ignored",
    "note",
    "`beam.upstream_material` acts by bremsstrahlung, and this particle does not radiate.",
    "Unset the key, or check `beam.particle`.",
)
FIELD_SHAPE_IGNORED = Kind(
    "field-shape-ignored",
    "warning",
    "`sensor.field_slope` or `sensor.field_curvature` is set for a field that has neither.",
    'Set `sensor.field = "double-peak"`, or unset them.',
)
TRAPPING_IGNORED = Kind(
    "trapping-ignored",
    "warning",
    "A trapping model or scale is set, but there is no fluence. A new sensor traps nothing.",
    "Give `sensor.fluence`, or unset the key.",
)
