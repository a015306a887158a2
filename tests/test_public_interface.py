"""The names, arguments and flags of every release are still there."""

import json
from pathlib import Path

import pytest

from tests import public_interface as interface

NEW_DEFAULTS = {("sweep", "memory")}
"""Those that change only the speed. This one was 1 GiB, and now follows the devices."""


def recorded(part):
    return [
        pytest.param(name, then, id=f"{path.parents[1].name}-{name}")
        for path in sorted(Path(__file__).parent.glob(f"*_release/stored/{part}.json"))
        for name, then in json.loads(path.read_text()).items()
    ]


@pytest.mark.parametrize(("name", "then"), recorded("interface"))
def test_a_name_keeps_its_arguments_and_members(name, then):
    if "stone_soup" in name:
        pytest.importorskip("stonesoup")
    thing = interface.find(name)
    assert set(then["members"]) <= interface.members_of(thing)
    if then["fields"]:  # programs unpack these
        assert list(thing._fields) == then["fields"]

    now = {
        argument: (place, kind, default)
        for place, (argument, kind, default) in enumerate(interface.arguments_of(thing))
    }
    takes_any_keyword = any(kind == "VAR_KEYWORD" for _, kind, _ in now.values())
    for place, (argument, kind, default) in enumerate(then["arguments"]):
        if kind == "KEYWORD_ONLY" and argument not in now and takes_any_keyword:
            continue
        new_place, new_kind, new_default = now.pop(argument)
        has_no_place = kind == "KEYWORD_ONLY" or kind == new_kind == "VAR_KEYWORD"
        assert has_no_place or (new_place, new_kind) == (place, kind), argument
        assert default in ("required", new_default) or (name, argument) in NEW_DEFAULTS, argument
    assert not [argument for argument, (_, kind, default) in now.items() if default == "required" and "VAR" not in kind]


@pytest.mark.parametrize(("command", "then"), recorded("flags"))
def test_a_command_keeps_its_flags(command, then):
    assert set(then) <= set(interface.flags()[command])
