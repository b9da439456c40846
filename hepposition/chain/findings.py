"""The kinds of findings about the input and the order of the steps."""

from hepposition.findings import Kind

ESTIMATOR_LEFT_OUT = Kind(
    "estimator-left-out",
    "note",
    "One of several estimators cannot be used on this input. The others are not affected.",
    "The text says what it lacks, such as single hits or a set-up that can be simulated.",
)
MASKING_SKIPPED = Kind(
    "masking-skipped",
    "warning",
    "Clusters were made without masking the hot pixels, which the commands do by themselves.",
    "Cluster with the set-up that `mask_hot_pixels` returns, or give the hits to `resolution`.",
)
UNCALIBRATED_PIXELS = Kind(
    "uncalibrated-pixels",
    "warning",
    "Pixels have no valid constants in `planes.N.charge_calibration`. They are masked, so the "
    "efficiency and the charge are those of the other pixels.",
    "Complete the files. If the fits failed because the pixels are dead, quote their number with "
    "the efficiency.",
)
CALIBRATION_TRANSPOSED = Kind(
    "charge-calibration-transposed",
    "warning",
    "A square sensor's charges fit its per-pixel constants far better with columns and rows "
    "swapped. As given, the calibration adds to the spread between the pixels.",
    "Change `planes.N.charge_calibration.transpose`, or swap `col` and `row` in a table.",
)
CHARGE_CALIBRATION_SKIPPED = Kind(
    "charge-calibration-skipped",
    "warning",
    "`planes.N.charge_calibration` is not applied to ready-made clusters, nor to events that "
    "hepposition simulated. A Corryvreckan geometry cannot store it.",
    "Give the pixels' hits and a TOML set-up. To calibrate simulated hits on purpose, "
    "pass `events.hits` in Python.",
)
ASSUMED_SETUP = Kind(
    "assumed-setup",
    "warning",
    "A `charge_res` ntuple carries no set-up, and is analysed with the preset `3master`.",
    "If the run had another momentum or angle, give it with `--set`, or give `--setup`.",
)
SETUP_CONTRADICTS_FILE = Kind(
    "setup-contradicts-file",
    "warning",
    "The given set-up describes other hardware, or another beam, than the one stored in the file. "
    "Alignment, analysis choices, keys that the given set-up leaves unset, and keys changed with "
    "`--set` or `replace` do not count.",
    "Check which is right. Leave out `--setup` to take the file's own, or state the key with "
    "`--set`.",
)
SIZE_ACROSS_ONLY = Kind(
    "size-across-only",
    "note",
    "For a sensor of 50 × 50 µm, a `charge_res` ntuple has the cluster size along y alone. The "
    "mean size along x is undefined, and is not held against the angle.",
    "For the size along x, and for `compare`, give the run's ROI text.",
)
