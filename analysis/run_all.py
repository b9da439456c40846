"""Run every study of the paper, draw its figures, and write the page that compares the numbers.

With no arguments this renews docs/paper.md and its images. Any other run leaves those alone, and
writes paper.md into its output folder.
"""

import multiprocessing
import os
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import common
import jinja2
from common import ROOT, Numbers, Study

import hepposition as hp

HERE = ROOT / "analysis"
CAMPAIGN = ROOT / "testbeam" / "3master_campaign.py"
# The slow ones come first, so that the workers end together.
STUDIES = {"campaign": CAMPAIGN} | {
    name: HERE / f"{name}.py"
    for name in (
        "headline",
        "angles",
        "thresholds",
        "toy_model",
        "fluctuations",
        "three_plane_residual",
        "model_choices",
        "collisions",
        "response_width",
        "beam_profile",
        "charge_cloud",
    )
}
IMAGES = ("headline", "estimators", "response_width", "14_angles", "15_three_planes")


def run_study(study: Study, script: Path) -> Numbers:
    # numba sets itself up in its first call, which two threads must not make at once.
    hp.simulate(hp.Setup.load("toy"), 1)
    start = time.process_time()
    numbers = runpy.run_path(str(script))["run"](study)
    print(f"{script.relative_to(ROOT)}: {time.process_time() - start:.0f} s of CPU", flush=True)
    return numbers


def page(study: Study, numbers: Numbers, images: str) -> str:
    """The comparison with the paper. `images` is the figures' folder, as seen from the page."""
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined,
        finalize=common.show,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    template = environment.from_string((HERE / "paper.md.jinja").read_text("utf-8"))
    return template.render(numbers, study=study, images=images)


def publish(study: Study, numbers: Numbers) -> Path:
    """Renew the manual's page and its images."""
    docs = ROOT / "docs"
    common.publish_images(study, IMAGES)
    (docs / "paper.md").write_text(page(study, numbers, "images"), "utf-8")
    return docs / "paper.md"


def main() -> None:
    parser = common.options(__doc__)
    # A study holds up to 2 GB in memory, so the default is no more than two workers.
    workers = min(os.cpu_count() or 1, 2)
    parser.add_argument("--workers", type=int, default=workers, help="studies to run at once")
    given = parser.parse_args()
    study = Study(given.output or common.FIGURES, given.quick, given.spectrum)
    try:
        study.spectrum()
    except hp.InputError as error:
        parser.error(str(error))

    with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(partial(run_study, study), STUDIES.values())
        numbers = dict(zip(STUDIES, results, strict=True))
    if study == Study(common.FIGURES):
        written = publish(study, numbers)
    else:
        written = study.output / "paper.md"
        written.write_text(page(study, numbers, "."), "utf-8")
    print(f"Wrote {written}. The figures are in {study.output}", flush=True)


if __name__ == "__main__":
    main()
