"""Writes docs/findings.md from the kinds of findings: `python docs/make_findings_page.py`."""

from importlib import import_module
from pathlib import Path

import hepposition
from hepposition.findings import Kind

PAGE = Path(__file__).with_name("findings.md")
INTRODUCTION = """\
# Findings

<!-- Written by docs/make_findings_page.py. -->

A finding says what changed a result, or limits how far it can be trusted. Results and JSON have
them under `findings`, and their texts under `warnings`. The command prints them, and Python issues
each as an `AnalysisWarning`, whose `finding` is the same object.

| attribute | |
|---|---|
| `code` | the kind, from the tables below. Codes stay, so test these and never the text |
| `severity` | `note`: a fault was handled, the result stands. `warning`: the result may be off |
| `plane` | the index in `[[planes]]`, or null |
| `figures` | the numbers behind the text, by name |
| `text` | the same in words, for this input |

```python
import hepposition as hp

setup = hp.Setup.load("3master")
result = hp.resolution(hp.simulate(setup, 400, seed=1), setup)
print([finding.code for finding in result.findings if finding.severity == "warning"])
```
"""


def kinds_by_module():
    """Each package's `findings.py`, with the kinds that it declares."""
    root = Path(hepposition.__file__).parent
    for file in sorted(root.glob("*/**/findings.py")):
        module = import_module(".".join(file.relative_to(root.parent).with_suffix("").parts))
        yield module, [kind for kind in vars(module).values() if isinstance(kind, Kind)]


def page():
    lines = [INTRODUCTION]
    for module, kinds in kinds_by_module():
        subject = module.__doc__.splitlines()[0].removeprefix("The kinds of findings about ")
        lines += [f"## {subject[0].upper()}{subject[1:].rstrip('.')}", ""]
        lines += ["| code | severity | what it means | what to do |", "|---|---|---|---|"]
        lines += [f"| `{k.code}` | {k.severity} | {k.meaning} | {k.advice} |" for k in kinds]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
