"""The result of a job that writes a file."""

from __future__ import annotations

from dataclasses import dataclass

from hepposition.common.table import Result, Table, findings_json
from hepposition.findings import Finding


@dataclass(frozen=True, repr=False, kw_only=True)
class Written(Result):
    """What a job wrote.

    Attributes
    ----------
    output
        The file's path.
    events
        The number of events that the job processed.
    details
        The job's counts and settings by name.
    findings
        What changed the output, or limits how far it can be trusted. `warnings` has their texts.
    """

    output: str
    events: int
    details: dict[str, object]
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        return {
            "output": self.output,
            "events": self.events,
            **self.details,
            **findings_json(self),
        }

    def _tables(self) -> list[Table]:
        rows = [("events", str(self.events))]
        for name, value in self.details.items():
            counts = value if isinstance(value, dict) else {name.replace("_", " "): value}
            rows += [(key, str(count)) for key, count in counts.items()]
        return [Table(f"Wrote {self.output}", (), rows)]
