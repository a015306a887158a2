"""TOML laid out for people: comments, inline tables, and short lists on one line."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import tomli_w

_WIDTH = 100


def comment_lines(text: str | None) -> list[str]:
    lines = [part for line in (text or "").splitlines() for part in textwrap.wrap(line, _WIDTH - 2) or [""]]
    # TOML forbids control characters in a comment.
    return [f"# {''.join(c if c.isprintable() else ' ' for c in line)}".rstrip() for line in lines]


def key_lines(key: str, value: Any, comment: str | None = None) -> list[str]:
    line, remarks = f"{_key(key)} = {_value(value)}", comment_lines(comment)
    if len(remarks) == 1 and len(line) + len(remarks[0]) + 2 <= _WIDTH:
        return [f"{line}  {remarks[0]}"]
    return [*remarks, line]


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _value(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        items = [_value(item) for item in value]
        if any(item.startswith("[") for item in items):  # a grid reads best with a row a line
            return "[\n" + textwrap.indent("".join(f"{item},\n" for item in items), "    ") + "]"
        return f"[{', '.join(items)}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")
