"""The kinds of findings about reading and writing files."""

from hepposition.findings import Kind

INPUT_KEYS_UNUSED = Kind(
    "input-keys-unused",
    "warning",
    "Keys of `[input]` have no effect on this input: its format does not use them, it lacks the "
    "tree or the columns that they name, or they depend on a key that is not set.",
    "Remove them. To read a file through `[input]`, name a tree and a position branch that it has.",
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
PLANE_NOT_IN_FILE = Kind(
    "plane-not-in-file",
    "warning",
    "The file has no detector with the name of one of the set-up's planes, which so has no hits.",
    "Check the plane's `name`. A detector that had no hit at all is not in the file either.",
)
CHARGE_NOT_FOUND = Kind(
    "charge-not-found",
    "warning",
    "A table is read by the names of its columns, and none is a charge. All hits weigh the same.",
    "Name the column in `input.charge`, or set `readout.binary`.",
)
POSITIONS_LIKE_INDICES = Kind(
    "positions-like-indices",
    "warning",
    "Columns called `x` and `y` are read as positions in µm, but look like pixel indices.",
    "If they are, name them in `input.col` and `input.row`; if not, in `input.x` and `input.y`.",
)
CONDITION_AS_POSITION = Kind(
    "condition-as-position",
    "warning",
    "An expression for a position is a condition, so it gives only 0 and 1.",
    "Give the position's branch there, and the condition as `input.keep`.",
)
UNCHECKED_SETUP = Kind(
    "unchecked-setup",
    "warning",
    "The set-up still has guesses or placeholders that `inspect` wrote, such as the pitch.",
    "Give the true values. Where a guess is right, delete its line in `[input.unchecked]`.",
)
READOUT_ERRORS = Kind(
    "readout-errors",
    "warning",
    "The read-out software has marked some hits with an error. They are kept.",
    "Drop them with `input.keep`, as the text shows.",
)
LATE_HITS = Kind(
    "late-hits",
    "note",
    "Some rows come after rows of later triggers. They are moved to the event of their number.",
    'Nothing. If they are events of their own, set `input.event_order = "consecutive"`.',
)
COUNTER_WRAPS = Kind(
    "counter-wraps",
    "note",
    "The trigger counter wraps at a power of two. It is unwrapped before rows are joined on it.",
    "Nothing. `input.unwrap = false` takes the numbers as they are.",
)
COUNTER_RESTARTS = Kind(
    "counter-restarts",
    "warning",
    "The trigger number starts again, and the later rows are taken for new events. That is right "
    "for several runs in one table, and wrong for a table that is sorted by something else.",
    'If rows with one number are always one event, set `input.event_order = "any"`.',
)
ORDER_GUESSED = Kind(
    "event-order-guessed",
    "warning",
    "Event numbers return, and are too few to show why. Events may have been merged or split.",
    'Set `input.event_order` to `"any"` or `"consecutive"`.',
)
COUNTER_JUMPS = Kind(
    "counter-jumps",
    "note",
    "One plane's trigger number jumps while the others' go on. Its later rows are shifted back.",
    "Check that tracks are still found after the jump. `input.fix_jumps = false` turns this off.",
)
UNEQUAL_ENDS = Kind(
    "unequal-ends",
    "warning",
    "Planes that are joined on the event number start or end at different events. Beyond that, a "
    "plane would look inefficient.",
    "Check that the files are whole. `input.common_events` says whether only the events that all "
    "planes cover are read.",
)
EVENT_NUMBERS_ROUNDED = Kind(
    "event-numbers-rounded",
    "warning",
    "The event numbers are floating-point numbers that are too large to differ by 1. Events with "
    "nearby numbers are merged.",
    'Store them as integers. In pandas, the type `"Int64"` allows missing values.',
)
SIGNALS_NEGATIVE = Kind(
    "signals-negative",
    "note",
    "The signals of a detector in a file of Allpix Squared are negative, as its CSADigitizer "
    "writes them. All signals of that detector are read with the opposite sign.",
    "Nothing.",
)
FILE_CUT_SHORT = Kind(
    "file-cut-short",
    "warning",
    "A raw file ends within an event, as after a crash of the DAQ. Its whole events are read.",
    "Nothing, if the run did end like that. Otherwise copy the file again.",
)
PAYLOAD_UNKNOWN = Kind(
    "payload-unknown",
    "warning",
    "An EUDAQ2 file has events of a device for which there is no decoder. They are skipped.",
    "If they hold hits that you need, give a Python function to `hepposition.register_decoder`.",
)
