"""Writes docs/setup.md from the set-up's own fields: `python docs/make_setup_page.py`."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

import hepposition as hp
from hepposition.detector.files.loading import presets
from hepposition.detector.units import Unit
from hepposition.detector.usage import step_names, use_of

PAGE = Path(__file__).with_name("setup.md")
INTRODUCTION = """\
# Set-up keys

<!-- Written by docs/make_setup_page.py. -->

A set-up is a TOML file, a [Corryvreckan geometry](formats.md#corryvreckan), or a preset:
{presets}.

```toml
base = "3master"  # start from a preset or another file
name = "thin sensors"

[sensor]
thickness = "0.1 mm"
```

- A bare number is in the unit given below. A string may carry its own, as in `"2 cm"`,
  `"0.5 mrad"`, `"800 MeV"`, `"-20 °C"` or `"1.5 %"`. `"none"` unsets a key.
- Tables are merged with those of `base`; a list, such as `[[planes]]`, replaces its own.
- `--set section.key=value` and `Setup.replace` override any key, as in `planes.1.z="25 mm"` or
  `planes.*.readout.threshold=900`.
- Wherever a key takes a plane's index, it takes its name too: `planes.DUT.sensor.bias=120`. A name
  may have blanks and dots, and its letter case counts only if it tells two planes apart. A name
  that several planes share is refused. A number that is an index stays one, so write such a name in
  quotes: `--set 'planes."2".z=0'`. Results and findings give the key with the index.
- x and y lie in the sensor. `col` counts along x and `row` along y, from 0. Local
  x = pitch · (col − (columns − 1)/2). The paper's (x, z, y) is our (x, y, z).
- `version` is the format's version, now 1. A newer one is refused.

## Keys that have no effect

Each key below has the steps that use it, and the other keys that it needs. If you set a key that a
command ignores, the [finding](findings.md) `key-ignored` names it and says what to use instead.

| step | runs in |
|---|---|
| clustering | every command that analyses hits |
| triplet alignment, triplet cuts | `resolution`; `compare` and `scan` without a DUT |
| track finding | `analyse`, `align` and `track` with a telescope; `compare` and `scan` with a DUT |
| track matching | the same, also with another program's tracks |
| residuals from tracks, DUT figures | `analyse` and `align`; `compare` and `scan` with a DUT |
| DUT studies | `compare` and `scan` with a DUT |
| scans of one plane | a simulated `scan` of fewer than three sensors |
| run repairs | every command that finds a run's tracks or triplets itself |
| `charge_res` files | `resolution`, `compare` and `scan` on such ready-made residuals |

- One set-up serves all commands. So a key that is used by "any step" or by "simulation" is reported
  only if it lacks a key that it needs.
- `simulate` and `convert` store the analysis choices in their output for later commands.
- `calibrate`, `reconstruct` and `pointing` report an analysis choice that they do not apply only if
  it is given with `--set` or `Setup.replace`, as their set-up file serves the later commands too.
- Keys at their default, from a preset, or from the set-up stored in a file are not reported.
"""


def walk(annotation):
    """The annotation and all that is nested in it."""
    yield annotation
    for argument in get_args(annotation):
        yield from walk(argument)


def unit_or_choices(field):
    parts = [*field.metadata, *walk(field.annotation)]
    words = [word for part in parts if get_origin(part) is Literal for word in get_args(part)]
    calls = [getattr(part, "func", None) for part in parts]
    units = [each for call in calls for each in (call, *getattr(call, "args", ()))]
    names = [next(iter(unit.factors)) for unit in units if isinstance(unit, Unit)]
    return ", ".join([name for name in names[:1] if name != "%"] + [f"`{word}`" for word in words])


def used_by(use):
    steps = ", ".join(step_names(use.steps))
    return f"{steps}; needs {use.needs.what}" if use.needs else steps


def section(path, model, use_of_all=None):
    rows, below = [], []
    for key, field in model.model_fields.items():
        inner = [
            part
            for part in walk(field.annotation)
            if isinstance(part, type) and issubclass(part, BaseModel)
        ]
        if inner:
            below += section([*path, key], inner[0], use_of(field) or use_of_all)
            continue
        default = "needed" if field.is_required() else field.get_default(call_default_factory=True)
        if default in (None, (), {}, "needed"):
            shown = default or ""
        else:
            shown = f"`{default:g}`" if isinstance(default, float) else f"`{json.dumps(default)}`"
        meaning = field.description.replace("|", "\\|")
        use = used_by(use_of_all or use_of(field))
        rows.append(f"| `{key}` | {unit_or_choices(field)} | {shown} | {meaning} | {use} |")
    if not path:
        return below
    title = "[[planes]]" if path == ["planes"] else f"[{'.'.join(path)}]"
    summary = " ".join(model.__doc__.partition("Parameters\n")[0].split())
    about = summary.partition("`")[2].partition("`")[2].lstrip(":. ")
    header = ["| key | unit or choices | default | meaning | used by |", "|---|---|---|---|---|"]
    return ["", f"## `{title}`", "", about[:1].upper() + about[1:], "", *header, *rows, *below]


def page():
    names = ", ".join(f"`{name}`" for name in presets())
    return INTRODUCTION.format(presets=names) + "\n".join(section([], hp.Setup)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
