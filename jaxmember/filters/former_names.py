"""The names that a filter's hooks had in the first release. A subclass may still override them, and call them."""

from __future__ import annotations

from typing import Any

_FORMER_NAMES = {
    "update": "_update",
    "correct": "_correct",
    "count_targets": "_count",
    "open_scan": "_open",
    "close_scan": "_close",
    "search_subsets": "_search_subsets",
}


def hooks_by_both_names(kind: type) -> dict[str, Any]:
    """Each hook that the class or its nearest base defines under just one of its names."""
    hooks: dict[str, Any] = {}
    for names in _FORMER_NAMES.items():
        nearest = next((vars(base) for base in kind.__mro__ if vars(base).keys() & names), None)
        if nearest and len(defined := nearest.keys() & names) == 1:
            hook = nearest[defined.pop()]
            hooks |= {} if getattr(hook, "__isabstractmethod__", False) else dict.fromkeys(names, hook)
    return hooks
