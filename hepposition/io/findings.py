"""The kinds of findings about reading and writing files."""

from hepposition.findings import Kind

INPUT_KEYS_UNUSED = Kind(
    "input-keys-unused",
    "warning",
    "A file was recognised by its contents, and keys of `[input]` do not apply to its format.",
    "To read it through `[input]`, name a tree and a position branch that the file has.",
)
UNEQUAL_LENGTHS = Kind(
    "unequal-lengths",
    "warning",
    "The planes hold different numbers of events, and are read up to the end of the shortest.",
    "A plane that missed events before its end is out of step from there on. If the file has "
    "trigger numbers, name them in `input.event`.",
)
PLANES_NOT_READ = Kind(
    "planes-not-read",
    "warning",
    "The file has planes that the set-up lacks. Their hits are not read.",
    "Add `[[planes]]`, or choose the planes with `input.plane_values` or by `name`.",
)
PITCH_DIFFERS = Kind(
    "pitch-differs",
    "warning",
    "A detector's pitch in the file is not the pitch of its plane in the set-up.",
    "Leave out `--setup` to take the file's own geometry, or fix the pitch.",
)
CHARGE_CODE_FROM_ZERO = Kind(
    "charge-code-from-zero",
    "warning",
    "Some hits have the charge code 0, which gives them no weight in a cluster's position.",
    "For a code that starts at 0, add 1 in `input.charge`. For binary pixels set `readout.binary`.",
)
GAIN_MISSING = Kind(
    "gain-missing",
    "warning",
    "A gain file has no curve for some pixels, so their hits have no charge and are dropped.",
    "Complete the gain file, or weight the hits with their pulse height (`input.roi.weight`).",
)
RESIDUALS_UNDEFINED = Kind(
    "residuals-undefined",
    "note",
    "Entries of a `charge_res` ntuple whose residual is not a number are left out.",
    "Nothing, if they are few.",
)
NOT_WRITTEN = Kind(
    "not-written",
    "warning",
    "A later input file holds something that the first lacks, such as truth. The ntuple takes its "
    "branches from the first, so this is not written.",
    "Write unlike inputs to separate files.",
)
