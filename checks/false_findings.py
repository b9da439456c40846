"""Counts clean simulated runs with a finding about a fault: `python checks/false_findings.py`.

Each run draws its angle, length and set-up from its number. Every eighth is a telescope, which
goes through `analyse`. The check fails above 2 %.
"""

import argparse
import sys
import time
from collections import Counter

import awkward as ak
import numpy as np

import hepposition as hp
from hepposition.findings import Kind, collect
from hepposition.testbeam.quality import findings

FAULTS = {kind.code for kind in vars(findings).values() if isinstance(kind, Kind)}
FAULTS |= {"hot-pixels", "dead-pixels", "dead-pixels-missed", "dead-pixels-unmasked", "wide-pixels"}
FAULTS |= {"synchronisation-lost", "z-corrected", "tilt-corrected", "plane-stretched"}
FAULTS |= {"high-occupancy", "cluster-size-contradicts-angle"}
MOST_FALSE = 0.02


def drawn(number):
    """Return the preset, its changes and the number of events of one run."""
    random = np.random.default_rng(number)

    def one_of(*values):
        return values[random.integers(len(values))]

    if number % 8 == 7:
        changes = {
            "planes.3.tilt_x": one_of(0, 0, 10, 25),
            "beam.momentum": one_of(2, 5, 120),
            "beam.spot_x": one_of(300, 1200, 3000),
            "planes.1.offset_x": one_of(0, 400),
            "planes.4.rotation": one_of(0, 0.5),
        }
        return "telescope", changes, one_of(1500, 4000, 10_000)
    changes = {
        "beam.angle": one_of(0, 3, 6, 8.75, 12, 20, 30, 45),
        "beam.momentum": one_of(2, 5.6, 5.6, 120),
        "beam.divergence": one_of("0.05 mrad", "0.2 mrad", "0.9 mrad", "2 mrad"),
        "readout.threshold": one_of(660, 660, 1200, 2500),
        "readout.binary": one_of(False, False, False, True),
        "selection.charge_quantile": one_of(0.9, 1),
        "selection.direction": one_of("x", "x", "x", "y"),
        "planes.1.z": one_of("20 mm", "20 mm", "12 mm"),
        "planes.2.offset_x": one_of(0, 300),
        "planes.0.rotation": one_of(0, 0.3),
    }
    if spot := one_of(None, None, 30, 200, 2500):
        changes |= {"beam.spot_x": spot, "beam.spot_y": spot}
    preset = one_of("3master", "3master", "3master-full")
    return preset, changes, one_of(600, 2000, 8000, 20_000, 50_000)


def is_truly_worse(finding, events, setup):
    """Tell whether the correction widens the error against truth where the finding says so."""
    clusters = hp.cluster(events, setup)
    placed = hp.calibrate(clusters, setup, errors=False).apply(clusters)
    placed, squares = ak.flatten(hp.match_truth(placed, events.truth, setup)), np.zeros(2)
    for name in "xy":
        named = np.isin(placed.plane, finding.figures[f"planes_{name}"])
        if len(own := placed[named & np.isfinite(placed[f"{name}_true"])]):
            errors = (own[f"{name}_true"] - own[key] for key in (name, f"{name}_cog"))
            squares += [hp.reduced_rms(each).value ** 2 for each in errors]
    return squares[0] > squares[1]


def is_false(finding, events, setup):
    """Tell whether the finding names a fault that this simulated run does not have."""
    if finding.code == "worse-than-cog":
        return not is_truly_worse(finding, events, setup)
    if finding.code != "broken-clusters":
        return finding.code in FAULTS
    # A high threshold does break clusters. The plane then has more of them than tracks.
    clusters, tracks = (
        ak.sum(each.plane == finding.plane) for each in (hp.cluster(events, setup), events.truth)
    )
    return clusters - tracks < finding.figures["share"] * clusters / 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first run's number")
    parser.add_argument("--seconds", type=float, default=np.inf, help="of CPU time, at most")
    parser.add_argument("--analyse", action="store_true", help="for the three-plane runs too")
    options, seen, false, done = parser.parse_args(), Counter(), 0, 0
    for number in range(options.first, options.first + options.runs):
        if time.process_time() > options.seconds:
            break
        preset, changes, events = drawn(number)
        with collect(mute=True):
            setup = hp.Setup.load(preset).replace(changes)
            measure = hp.analyse if options.analyse or preset == "telescope" else hp.resolution
            try:
                run = hp.simulate(setup, events, seed=number)
                found = measure(run, setup).findings
            except hp.InputError as error:
                print(f"run {number} is refused: {preset}, {events} events, {changes}\n  {error}")
                continue
            wrong = [finding.text for finding in found if is_false(finding, run, setup)]
        done += 1
        seen.update({finding.code for finding in found})
        if wrong:
            false += 1
            print(
                f"run {number}: {preset}, {events} events, {changes}",
                *wrong,
                sep="\n  ",
                flush=True,
            )
    print(f"{false} of {done} clean runs have a finding about a fault. All findings: {dict(seen)}")
    return false > MOST_FALSE * done


if __name__ == "__main__":
    sys.exit(main())
