"""Other programs' geometry and configuration files, which are refused as what they are."""

from __future__ import annotations

import re
from pathlib import Path

from hepposition.detector.files.corryvreckan import is_geometry
from hepposition.errors import InputError

_COPY_THE_VALUES = (
    "`hepposition inspect DATA_FILE -o setup.toml` writes a set-up to start from. Copy the pitch, "
    "the number of pixels and each plane's z into it; the alignment finds the offsets and angles."
)


def refuse_foreign(path: Path, text: str) -> None:
    """Refuse the text of a file that another program takes, and say how to go on."""

    def has(start_of_line: str) -> bool:
        return re.search(rf"^[ \t]*(?:{start_of_line})", text, re.MULTILINE) is not None

    def has_key(names: str) -> bool:
        return has(rf"(?:{names})[ \t]*=")

    advice = _COPY_THE_VALUES
    if has(r"\[sensor_types\b") or (has(r"\[\[sensors\]\]") and has_key("id|type|offset")):
        what = "a device or geometry file of Proteus"
    elif text.lstrip().startswith("<") and re.search(r"<gear\b", text):
        what = "a GEAR file of EUTelescope"
    elif has(r"(?:dut_type|translation_z|column_size):"):
        what = "a telescope's YAML file of beam_telescope_analysis"
    elif has(r"\[Corryvreckan\]"):
        what = "the main configuration of Corryvreckan"
        advice = "Give the geometry that it names as detectors_file."
    elif has(r"\[Allpix\]") or (
        is_geometry(text)
        and not has_key("pixel_pitch|time_resolution")
        and (has_key("pixel_size") or (has_key("type") and not has_key("number_of_pixels")))
    ):
        what = "a detector, model or configuration file of Allpix Squared"
        advice = (
            "The file of its ROOTObjectWriter holds the geometry, and needs no --setup. Its "
            "CorryvreckanWriter writes a geometry that serves as --setup."
        )
    else:
        return
    raise InputError(f"{path}: this is {what}, which is not read as a set-up. {advice}")
