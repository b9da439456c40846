import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """Gives the path of a public reference file, such as `reference("bichsel/eesig-e5000.dat")`."""
    folder = os.environ.get("HEPPOSITION_REFERENCE_DATA")
    if not folder:
        pytest.skip("set HEPPOSITION_REFERENCE_DATA to the reference files (docs/validation.md)")

    def find(name):
        path = Path(folder, name).absolute()
        assert path.is_file(), f"the reference file {path} is missing"
        return path

    return find


@pytest.fixture
def unsaved(monkeypatch):
    """A report's figures are built, but their files stay blank: those take most of its time."""
    from hepposition.plotting.figures import own_style
    from hepposition.report.plot import figure_of

    def blank(plots, files):
        for plot in plots:
            with own_style():
                figure_of(plot)
            for kind in ("png", "pdf"):
                files[f"plots/{plot.name}.{kind}"].write_text(plot.name)
        return dict.fromkeys((plot.name for plot in plots), "")

    monkeypatch.setattr("hepposition.report.page._draw", blank)
