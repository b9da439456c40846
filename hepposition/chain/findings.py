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
