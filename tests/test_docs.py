"""The manual: its examples and notebooks run in an empty folder, and its links and lists hold."""

import os
import re
import runpy
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli.app import app

ROOT = Path(__file__).parents[1]
OUTSIDE = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "analysis/README.md"]
# The site's stand-ins for those pages start with a comment, and have no title.
INSIDE = [p for p in sorted(ROOT.glob("docs/*.md")) if re.search(b"(?m)^# ", p.read_bytes())]
PAGES = OUTSIDE + INSIDE
NOTEBOOKS = sorted(ROOT.glob("docs/notebooks/*.ipynb"))
# What a new user runs first gives no warning. Other pages provoke findings to explain them.
QUIET = [ROOT / "README.md", ROOT / "docs/tutorial.md"]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_examples(page):
    """Run a page's blocks in order, and return the warnings that Python and the commands gave."""
    plt.switch_backend("agg")
    names, warned = {}, []
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            with warnings.catch_warnings(
                record=True, action="always", category=hp.AnalysisWarning
            ) as caught:
                exec(compile(code, str(page), "exec"), names)
            warned += [str(warning.message) for warning in caught]
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                result = CliRunner().invoke(app, words, catch_exceptions=False)
                assert (program, result.exit_code) == ("hepposition", 0), result.stderr
                warned += re.findall(r"Warning: (.*)", result.stderr)
        elif file := re.match(r"# (\S+\.toml)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        else:
            Path("part.toml").write_text(
                code if "base" in code else f'base = "3master"\n{code}', encoding="utf-8"
            )
            hp.Setup.load("part.toml")
    plt.close("all")
    return warned


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=name_of)
@pytest.mark.usefixtures("unsaved")
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warned = run_examples(page)
    if page in QUIET:
        assert warned == []


@pytest.mark.parametrize(
    "example",
    [
        "```sh\nhepposition simulate pixel --set beam.momentum=5600 --events 1 -o a.root\n```",
        "```python\nimport hepposition as hp\n"
        'hp.simulate(hp.Setup.load("pixel").replace({"beam.momentum": 5600}), 1)\n```',
    ],
    ids=["sh", "python"],
)
def test_an_examples_warning_is_noticed(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.md").write_text(example, encoding="utf-8")
    assert "beam.momentum" in run_examples(Path("page.md"))[0]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_runs_with_no_warning(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells), "clear the outputs before you commit"

    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in cells for output in cell.outputs]
    assert [each.text for each in outputs if "Warning" in each.get("text", "")] == []
    assert any("image/png" in each.get("data", {}) for each in outputs)
    # The site shows these, and so need not run them again.
    if folder := os.environ.get("HEPPOSITION_EXECUTED_NOTEBOOKS"):
        nbformat.write(notebook, Path(folder, path.name))


def test_the_readme_leads_to_every_page():
    readme = text_of(ROOT / "README.md")
    others = [name_of(page) for page in PAGES[1:] + NOTEBOOKS]
    assert [name for name in others if f"]({name})" not in readme] == []


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name_of)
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
    (command,) = re.findall(r"^python3 .*pytest.*", text_of(ROOT / "README.md"), re.MULTILINE)
    assert command in map(str.strip, text_of(ROOT / ".ci/run").splitlines())
