"""The documentation site: `sphinx-build --fail-on-warning docs docs/_build`.

The pages are plain Markdown that reads the same in the repository. The build needs no network.
"""

import os
import re
from pathlib import Path

import hepposition

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
# Pages that live outside this folder, by the name of the file here that stands for each.
OUTSIDE = {
    "index": ROOT / "README.md",
    "contributing": ROOT / "CONTRIBUTING.md",
    "analysis": ROOT / "analysis" / "README.md",
}
# A folder in which the tests have left the executed notebooks. Unset, the build executes them.
EXECUTED = os.environ.get("HEPPOSITION_EXECUTED_NOTEBOOKS")
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")

project = "hepposition"
author = copyright = "The hepposition developers"
release = hepposition.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]

myst_heading_anchors = 4
nb_execution_mode = "off" if EXECUTED else "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
# A first run compiles the kernels.
nb_execution_timeout = 600
nb_merge_streams = True
# That is the notice of compiling. The tests make sure that there is no warning.
nb_output_stderr = "remove"

# In a docstring, `name` links to that name if it is public, and is code otherwise.
default_role = "py:obj"
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_google_docstring = False
# As plain lists, since one entry may describe several names.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_theme_options = {"light_css_variables": {"code-font-size": "75%"}}  # for 100 columns
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
copybutton_exclude = ".linenos, .gp, .go"


def relinked(text: str, folder: Path) -> str:
    """Return Markdown that was written in `folder` with its links as seen from the site's root."""
    stand_ins = {path: DOCS / f"{name}.md" for name, path in OUTSIDE.items()}

    def moved(link: re.Match[str]) -> str:
        target = (folder / link[0]).resolve()
        return Path(os.path.relpath(stand_ins.get(target, target), DOCS)).as_posix()

    return RELATIVE_LINK.sub(moved, text)


def read_source(app, name: str, source: list[str]) -> None:
    """Put the outside pages and the executed notebooks in the places of their stand-ins."""
    if page := OUTSIDE.get(name):
        app.env.note_dependency(page)
        source[0] = f"{relinked(page.read_text('utf-8'), page.parent)}\n{source[0]}"
    elif "/" not in name:
        source[0] = relinked(source[0], DOCS)
    elif EXECUTED and name.startswith("notebooks/"):
        source[0] = Path(EXECUTED, f"{Path(name).name}.ipynb").read_text("utf-8")


def signature(app, kind: str, name: str, thing, *_) -> tuple[str, None] | None:
    """Show no arguments for a class that documents none, such as a result."""
    return ("", None) if kind == "class" and "Parameters\n" not in thing.__doc__ else None


def setup(app) -> None:
    app.connect("autodoc-process-signature", signature)
    app.connect("source-read", read_source)
