"""All estimators on the same triplets of the measured data sets, as a Markdown table.

    python testbeam/estimators.py REFERENCE_DATA

The folder holds the files of `RUNS`. Each set-up says where its file comes from.
"""

import argparse
import math
import warnings
from pathlib import Path

import hepposition as hp

RUNS = {
    "intt-2021.toml": "intt-2021/run61_no_clone.root",
    "fei4-desy.toml": "fei4-desy/fei4_rce.root",
    "foot-4313.toml": "foot/MSD_Align_data_00004313.root",
    "foot-3863.toml": "foot/MSD_Align_data_00003863.root",
    "xyu.toml": "xyu/xyu.root",
}
ESTIMATORS = ("cog", "corrected", "per-size", "head-tail", "learned")


def cell(result, cut):
    if result is None:
        return "–"
    width = hp.reduced_rms(result.residuals, cut=cut)
    digits = 1 + (width.error < 0.3)
    return f"{width.value:.{digits}f} ± {width.error:.{digits}f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference_data", type=Path)
    folder = parser.parse_args().reference_data
    # They are printed below the table.
    warnings.simplefilter("ignore", hp.AnalysisWarning)
    print("| run | triplets | rms |", " | ".join(f"`{name}`" for name in ESTIMATORS), "|")
    print("|---" * (len(ESTIMATORS) + 3) + "|")
    notes = []
    for name, run in RUNS.items():
        setup = hp.Setup.load(Path(__file__).with_name(name))
        results = hp.jobs.side_by_side(folder / run, setup, estimators=ESTIMATORS)
        first = f"{setup.name} | {results['cog'].triplets} | reduced"
        for label, cut in ((first, 6), ("| | plain", math.inf)):
            cells = [cell(results.get(estimator), cut) for estimator in ESTIMATORS]
            print("|", label, "|", " | ".join(cells), "|")
        notes += [f"- {setup.name}: {line}" for line in results.warnings]
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
