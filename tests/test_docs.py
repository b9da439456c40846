"""The examples of the docs, each page's in order and in an empty folder."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
@pytest.mark.usefixtures("unsaved")
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                result = CliRunner().invoke(app, words, catch_exceptions=False)
                assert (program, result.exit_code) == ("hepposition", 0), result.stderr
        elif file := re.match(r"# (\S+\.toml)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        else:
            Path("part.toml").write_text(
                code if "base" in code else f'base = "3master"\n{code}', encoding="utf-8"
            )
            hp.Setup.load("part.toml")
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_page_of_keys_is_current():
    written = runpy.run_path(str(ROOT / "docs/make_setup_page.py"))["page"]()
    assert text_of(ROOT / "docs/setup.md") == written


def test_the_api_page_names_all_that_is_public():
    page = text_of(ROOT / "docs/api.md")
    assert [name for name in hp.__all__ if not re.search(rf"`{name}\b", page)] == []
    assert [name for name in hp.jobs.__all__ if f"`jobs.{name}" not in page] == []


def test_ci_runs_the_readmes_test_command():
    assert text_of(ROOT / ".ci/run").splitlines()[-1] in text_of(ROOT / "README.md")
