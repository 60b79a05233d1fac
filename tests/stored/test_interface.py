"""A program written against a release keeps working. Never rewrite an `interface-*.json`."""

import json
from pathlib import Path

import pytest

from tests.support import interface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))


def breaks(released, present):
    """The ways in which a call that fitted the released parameters would now fail or differ."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind):
            yield f"{name} has moved"
        if default not in (None, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_parameter_is_still_there(release):
    released, present = json.loads(release.read_text())["library"], interface.library()
    assert not released.keys() - present.keys()
    faults = {name: list(breaks(old, present[name] or [])) for name, old in released.items() if old}
    assert not {name: found for name, found in faults.items() if found}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_flag_is_still_there(release):
    released, present = json.loads(release.read_text())["commands"], interface.commands()
    for flag, (*facts, required) in released.items():
        assert present[flag][:-1] == facts, flag
        assert required or not present[flag][-1], f"{flag} has become required"


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, *, c=2: None, "b is gone"),
        (lambda a, *, b=1, c=2: None, "b has moved"),
        (lambda a, b=1, *, c=3: None, "c has another default"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_a_break_is_noticed(changed, fault):
    released = interface.parameters(lambda a, b=1, *, c=2: None)
    assert list(breaks(released, interface.parameters(changed))) == [fault]
