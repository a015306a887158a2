"""Describes the public interface: names, arguments, defaults, fields, documented members, commands and flags.

Run with a release on the path and its folder as the argument, it records that release in the current folder.
"""

import functools
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import typer

import jaxmember as jm
from jaxmember.cli import app

DOCUMENTED_PATHS = [
    "interop.stone_soup:StoneSoupTracker",
    "interop.stone_soup:to_stone_soup",
    "io.limits:MAX_STEP_BYTES",
    "cli:main",
]


def find(name):
    module, _, path = name.rpartition(":")
    return functools.reduce(getattr, path.split("."), importlib.import_module(f"jaxmember.{module}") if module else jm)


def arguments_of(thing):
    """Each argument's name, kind and default. A default that is no plain value counts only as being there."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | None) else "optional"

    parameters = inspect.signature(thing).parameters.values()
    return [[one.name, one.kind.name, default(one.default)] for one in parameters if one.name != "self"]


def members_of(thing):
    if not inspect.isclass(thing):
        return set()
    return set(dir(thing)).union(*map(inspect.get_annotations, thing.__mro__))


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: [flag for one in command.params for flag in one.opts if flag[0] == "-"]
        for name, command in commands.items()
    }


if __name__ == "__main__":
    release = Path(sys.argv[1])
    pages = [release / "README.md", *release.glob("docs/**/*.md"), *release.glob("notebooks/*.ipynb")]
    documented = set(re.findall(r"[`.]([a-z]\w*)", " ".join(page.read_text() for page in pages)))
    names = [*jm.__all__, *(f"scenarios.{name}" for name in jm.scenarios.__all__), *DOCUMENTED_PATHS]
    described = {}
    for name in names:
        thing = find(name)
        members = sorted(members_of(thing) & documented - set(dir(tuple)))
        described[name] = {
            "arguments": arguments_of(thing),
            "members": members,
            "fields": getattr(thing, "_fields", None),
        }
        for member in members:
            if inspect.isroutine(method := getattr(thing, member, None)):
                described[f"{name}.{member}"] = {"arguments": arguments_of(method), "members": [], "fields": None}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in described.items()]
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    Path("flags.json").write_text(json.dumps(flags()) + "\n")
