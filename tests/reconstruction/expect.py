"""Findings by their codes and figures, and clusters as other programs give them."""

from contextlib import contextmanager

import awkward as ak
import numpy as np
from handmade import hits_of

import hepposition as hp
from hepposition.findings import collect


def among(findings, code, **figures):
    """Those with this code and these figures."""
    coded = [finding for finding in findings if finding.code == code]
    return [f for f in coded if all(f.figures.get(name) == figures[name] for name in figures)]


@contextmanager
def finds(code, **figures):
    """The block must record a finding with this code and these figures."""
    with collect(mute=True) as findings:
        yield findings
    assert among(findings, code, **figures), findings


def ready_made(clusters, setup, *, shift=0.0, step=None, sizes=False):
    """The same clusters as another program gives them: positions, and sizes only if asked for."""
    ones = ak.ones_like(clusters.size_x)
    columns = {"plane": clusters.plane, "charge": clusters.charge if sizes else 1.0 * ones}
    for name in "xy":
        position = clusters[f"{name}_cog"] + shift
        columns[name] = position if step is None else np.rint(position / step) * step
        columns[f"size_{name}"] = clusters[f"size_{name}"] if sizes else ones
    events = hp.Events(hits_of(*[[]] * len(clusters)), clusters=ak.zip(columns))
    bare = hp.cluster(events, setup)
    for name in ("x_true", "y_true"):
        bare[name] = clusters[name] + shift
    return bare
