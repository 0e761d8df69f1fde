"""A program written against release 0.1.0 keeps working: each name that it offered takes the same arguments.

`fixtures/interface_0.1.0.json` is `interface()` at that release. Never regenerate it.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "interface_0.1.0.json").read_text(encoding="utf-8"))
MODULES = ["inlavb", *(f"inlavb.{name}" for name in ["datasets", "families", "latent", "methods", "plots", "priors"])]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def arguments(value):
    """Each argument's name, kind and default, or None for what is not called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return None
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(value).parameters.values()
    ]


def interface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = arguments(value)
            for member in dir(value) if inspect.isclass(value) else ():
                own = any(member in vars(base) for base in value.__mro__ if base.__module__.startswith("inlavb"))
                if own and not member.startswith("_"):
                    found[f"{module.__name__}.{name}.{member}"] = arguments(getattr(value, member))
    return found


def breaks(old, new):
    """How a call that suited the old arguments could fail, or mean something else, with the new ones."""
    if old is None or new is None:
        return [] if old == new else ["it is no longer used in the same way"]
    now = {name: (kind, default) for name, kind, default in new}
    found = []
    for name, kind, default in old:
        if name not in now or now[name][0] != kind or default not in (None, now[name][1]):
            found.append(f"{name} changed")
    before, after = ([name for name, kind, _ in one if kind in POSITIONAL] for one in (old, new))
    if after[: len(before)] != before:
        found.append("the order changed")
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and not kind.startswith("VAR")]
    return found + [f"{name} is required" for name in required if name not in known]


def test_every_released_name_takes_its_released_arguments():
    now = interface()
    assert set(RELEASED) <= set(now)
    assert {name: found for name, old in RELEASED.items() if (found := breaks(old, now[name]))} == {}


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: None, False),
        (lambda a=0, b=1, d=3, *, c=2: None, False),
        (lambda a, b=2, *, c=2: None, True),
        (lambda a, d=3, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
        (lambda a, b=1: None, True),
    ],
)
def test_a_break_is_told_from_an_addition(new, broken):
    assert bool(breaks(arguments(lambda a, b=1, *, c=2: None), arguments(new))) == broken
