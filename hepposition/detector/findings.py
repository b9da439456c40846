"""The kinds of findings about the set-up."""

from hepposition.findings import Kind

IMPLAUSIBLE_VALUE = Kind(
    "implausible-value",
    "warning",
    "A value is allowed, but no test beam has it. A bare number is in µm, GeV, V, ns or a plain "
    "fraction.",
    'If another unit was meant, write it, as in `"20 mm"`, `"800 MeV"` or `"1.5 %"`.',
)
