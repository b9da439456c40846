"""Find the set-up keys that the user has set, and that a command ignores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from pydantic import BaseModel

from hepposition.detector import findings as kinds
from hepposition.detector.setup import Setup, keys_set_by_user, origin_of, require_setup, sensitive
from hepposition.detector.usage import DESCRIPTIVE, Needs, Step, Use, step_names, use_of
from hepposition.findings import Finding

# The sections whose keys a plane can replace with its own.
_PER_PLANE = ("sensor", "readout")
# So many keys are spelt out in the text. The figures have them all.
_SHOWN = 8


class _Setting(NamedTuple):
    """A key that the user has set, with the planes to which its value applies."""

    key: str
    value: object
    use: Use
    planes: Sequence[int]


def check_keys(setup: Setup, steps: Step, *, measures: bool = True) -> list[Finding]:
    """Return findings that name the user's keys which have no effect in a command with `steps`.

    Keys from a preset, from a file's stored set-up or from the package's own changes are not the
    user's. A command that only prepares for others, and `measures` nothing, shares its set-up file
    with them. There a key for another step is reported only if `--set` or `replace` gave it.
    """
    require_setup(setup)
    in_file = keys_set_by_user(origin_of(setup).unchanged or setup)
    applied: list[_Setting] = []
    without_step: dict[Use, list[_Setting]] = {}
    for setting in _settings(setup):
        use = setting.use
        if use.steps & (steps | DESCRIPTIVE):
            applied.append(setting)
        elif measures or setting.key not in in_file:
            without_step.setdefault(Use(use.steps, use.instead), []).append(setting)
    findings = [_step_finding(use, settings) for use, settings in without_step.items()]
    return findings + _check_needs(setup, applied)


def check_description(setup: Setup) -> list[Finding]:
    """Return the findings of `check_keys` about the hardware alone, which hold in any command."""
    return _check_needs(setup, [each for each in _settings(setup) if each.use.steps & DESCRIPTIVE])


def _check_needs(setup: Setup, settings: Sequence[_Setting]) -> list[Finding]:
    """Return a finding for each condition that some of these keys need, and that does not hold."""
    unmet: dict[Needs, list[_Setting]] = {}
    for setting in settings:
        if (needs := setting.use.needs) and not _is_met(needs, setup, setting):
            unmet.setdefault(needs, []).append(setting)
    return [_need_finding(needs, own) for needs, own in unmet.items()]


def _settings(setup: Setup) -> Iterator[_Setting]:
    """Yield the user's keys that could be ignored."""
    sensors = sorted(sensitive(setup))
    for key in sorted(keys_set_by_user(setup)):
        section, *rest = key.split(".")
        if section == "planes" and len(rest) > 1:
            # A list of planes may have replaced the longer one that had this key.
            if int(rest[0]) < len(setup.planes):
                yield from _setting(setup, key, ["plane", *rest[1:]], [int(rest[0])])
        elif section in _PER_PLANE and rest:
            inheriting = [p for p in sensors if rest[0] not in _own_keys(setup, p, section)]
            yield from _setting(setup, key, [section, *rest], inheriting)
        else:
            yield from _setting(setup, key, [section, *rest], sensors)


def _own_keys(setup: Setup, plane: int, section: str) -> set[str]:
    return {key.lower() for key in getattr(setup.planes[plane], section)}


def _setting(setup: Setup, key: str, path: list[str], planes: list[int]) -> Iterator[_Setting]:
    """Yield the key at `path`, unless it is at its default or no plane takes its value."""
    if not planes:
        return
    if path[0] == "plane" and path[1] in _PER_PLANE:
        path = path[1:]
    *sections, name = path
    section = _value(setup, planes[0], sections)
    if not isinstance(section, BaseModel) or name not in type(section).model_fields:
        return
    field = type(section).model_fields[name]
    value = getattr(section, name)
    use = use_of(field)
    if use and len(sections) > 1:
        # A section within another, such as a plane's own cuts, may need more than its keys do.
        owner = _value(setup, planes[0], sections[:-1])
        if isinstance(owner, BaseModel):
            use = use_of(type(owner).model_fields[sections[-1]]) or use
    if use and (use.even_at_default or value != field.default):
        yield _Setting(key, value, use, planes)


def _value(setup: Setup, plane: int, path: Sequence[str]) -> object:
    """Return the value of a split key, as it holds for one plane."""
    start: object = setup
    if path and path[0] == "plane":
        start = setup.planes[plane]
        path = path[1:]
    elif path and path[0] in _PER_PLANE:
        start = getattr(setup, f"{path[0]}_of")(plane)
        path = path[1:]
    return reduce(lambda node, name: getattr(node, name, None), path, start)


def _is_met(needs: Needs, setup: Setup, setting: _Setting) -> bool:
    """Return whether the key has what it needs in any plane that takes its value."""
    planes = setting.planes
    path = setting.key.split(".")[-2:]
    if path[0] in _PER_PLANE:
        # New and irradiated sensors may share one description, as from `planes.*.sensor.…`.
        planes = [p for p in range(len(setup.planes)) if _value(setup, p, path) == setting.value]
    return any(
        needs.accepts(_value(setup, plane, key.split(".")))
        for plane in planes
        for key in needs.keys
    )


def _step_finding(use: Use, settings: Sequence[_Setting]) -> Finding:
    steps = _joined(step_names(use.steps), "and")
    subject = "they are" if len(settings) > 1 else "it is"
    text = f"{_ignored(settings)} here, because {subject} used only for {steps}. {use.instead}"
    return kinds.KEY_IGNORED(text, plane=_only_plane(settings), keys=[s.key for s in settings])


def _need_finding(needs: Needs, settings: Sequence[_Setting]) -> Finding:
    subject = "they need" if len(settings) > 1 else "it needs"
    text = f"{_ignored(settings)}, because {subject} {needs.what}. {needs.advice}"
    figures: dict[str, object] = {"keys": [setting.key for setting in settings]}
    if needs.figure:
        figures[needs.figure] = settings[0].value
    return needs.kind(text, plane=_only_plane(settings), **figures)


def _ignored(settings: Sequence[_Setting]) -> str:
    """Return the start of a finding's text, which names the keys."""
    keys = [setting.key for setting in settings[:_SHOWN]]
    if len(settings) > _SHOWN:
        keys.append(f"{len(settings) - _SHOWN} more")
    if len(keys) == 1:
        return f"The set-up key {keys[0]} is ignored"
    return f"The set-up keys {_joined(keys, 'and')} are ignored"


def _joined(words: Sequence[str], conjunction: str) -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _only_plane(settings: Sequence[_Setting]) -> int | None:
    """Return the plane that all these keys are about, if there is just one."""
    planes = {plane for setting in settings for plane in setting.planes}
    return planes.pop() if len(planes) == 1 else None
