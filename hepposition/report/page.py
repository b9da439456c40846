"""A report's contents, and the folder that they are written to."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from hepposition import io
from hepposition.common.ragged import Hist
from hepposition.common.table import Table
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.io.files import Name, Names, is_url
from hepposition.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE, PLOTS, HISTOGRAMS = FILES = "index.html", "plots.pdf", "histograms.root"
KIND = "report"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Plot:
    """A plot. `draw` fills an empty figure, `height` inches high and as wide as the page."""

    title: str
    caption: str
    draw: Callable[[Figure], object]
    height: float = 3.8


@dataclass(frozen=True)
class Section:
    """Text, then tables, then plots."""

    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()


@dataclass(frozen=True, kw_only=True)
class Page:
    """A report. `origin` says what is simulated, and stands on each plot. `setup` ends the page."""

    title: str
    origin: str
    inputs: Sequence[str]
    warnings: Sequence[str]
    sections: Sequence[Section]
    setup: Setup
    setup_text: str
    histograms: Mapping[str, Hist] = field(default_factory=dict)


@contextmanager
def reserved(
    folder: Name | None, names: Sequence[str] = FILES, *, overwrite: bool, inputs: Names = ()
) -> Iterator[dict[str, Path]]:
    """Give temporary files by name, which move into `folder`, if any, when the block succeeds.

    What cannot be written is refused on entry, before any work is done.
    """
    if folder is not None and (is_url(str(folder)) or not str(folder)):
        raise InputError(f"'{folder}': a report goes to a local folder. Give its path.")
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(
                io.atomic(Path(folder or "", name), overwrite=overwrite, inputs=inputs)
            )
            for name in (() if folder is None else names)
        }


def write(page: Page, paths: Mapping[str, Path]) -> None:
    """Fill the files that `reserved` gave. A plot is also saved alone if `png_name` is there."""
    from hepposition.report.drawing import render

    plots = [plot for section in page.sections for plot in section.plots]
    images = {}
    for plot, png in zip(plots, render(plots, page, paths[PLOTS]), strict=True):
        images[plot.title] = base64.b64encode(png).decode()
        if png_name(plot.title) in paths:
            paths[png_name(plot.title)].write_bytes(png)
    source = (resources.files(__package__) / "page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    text = template.from_string(source).render(
        page=page, images=images, version=__version__, files=[n for n in paths if n != PAGE]
    )
    # A file's name can hold bytes that are no text.
    paths[PAGE].write_text(text, "utf-8", errors="replace")
    if HISTOGRAMS in paths:
        objects: dict[str, Hist | str] = {"setup": page.setup.to_toml(), "origin": page.origin}
        objects |= page.histograms
        io.write_objects(paths[HISTOGRAMS], objects, kind=KIND, version=FORMAT_VERSION)


def png_name(title: str) -> str:
    """Return the file name of a plot that is saved alone."""
    return f"{title.lower().replace(' ', '-')}.png"
