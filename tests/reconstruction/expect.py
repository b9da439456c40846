"""Findings by their codes and figures."""

from contextlib import contextmanager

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
