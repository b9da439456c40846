"""Every public function, class and method documents its parameters, its result and an example."""

import dataclasses
import inspect
import re

import pytest

import hepposition as hp


def public():
    """The functions and classes of the two `__all__`, with the classes' own methods, by name."""
    for prefix, module in (("", hp), ("jobs.", hp.jobs)):
        for name in module.__all__:
            if not callable(thing := getattr(module, name)):
                continue
            yield prefix + name, thing
            for member in dir(thing) if inspect.isclass(thing) else ():
                method = getattr(thing, member)
                ours = (getattr(method, "__module__", None) or "").startswith("hepposition")
                if ours and inspect.isroutine(method) and not member.startswith("_"):
                    yield f"{prefix}{name}.{member}", method


def sections(thing):
    """The text under each numpydoc heading of a docstring that is not inherited."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(thing.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def described(text):
    """The names of a section that have a description below them."""
    return set(re.findall(r"\w+", " ".join(re.findall(r"^(\S.*)\n +\S", text, re.M))))


def lacking(thing):
    """What a docstring lacks."""
    found = sections(thing)
    if ">>>" not in found.get("Examples", ""):
        yield "Examples"
    if inspect.isclass(thing):
        names = described(found.get("Parameters", "") + found.get("Attributes", ""))
        if not names:
            yield "Parameters or Attributes"
        # A set-up's keys are described in their fields, from which docs/setup.md is written.
        if dataclasses.is_dataclass(thing):
            fields = (field.name for field in dataclasses.fields(thing))
            yield from (name for name in fields if name not in names and not name.startswith("_"))
        return
    signature, names = inspect.signature(thing), described(found.get("Parameters", ""))
    yield from (name for name in signature.parameters if name not in {*names, "self"})
    yield from (f"the parameter {name}" for name in names - set(signature.parameters))
    if signature.return_annotation not in (None, "None") and not described(
        found.get("Returns", "")
    ):
        yield "Returns"


@pytest.mark.parametrize(("name", "thing"), list(public()), ids=[name for name, _ in public()])
def test_a_public_docstring_is_complete(name, thing):
    assert list(lacking(thing)) == [], name


def test_an_incomplete_docstring_is_noticed():
    def scaled(length, factor) -> float:
        """Scale a length.

        Parameters
        ----------
        length
            In µm.
        """

    assert list(lacking(scaled)) == ["Examples", "factor", "Returns"]
    assert {"simulate", "Setup.load", "Resolution.plot", "jobs.Executor.map"} <= dict(
        public()
    ).keys()
