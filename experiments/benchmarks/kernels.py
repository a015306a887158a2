"""The kernels of a program that XLA has compiled for a GPU, read from its text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

ASSUMED_TURNS = 4
"""Of a loop whose length depends on the data."""

_BOOKKEEPING = {
    "add-dependency",
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}
_IN_PLACE = "dynamic-update-slice"
_FREE = _BOOKKEEPING | _READS_A_PART | {_IN_PLACE, "broadcast", "concatenate", "reshape", "transpose"}
_QUARTER_RATE = {"atan2", "divide", "exponential", "log", "log-plus-one", "power", "rsqrt", "sqrt"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%(\S+) = (.*?[])}]) ([a-z][a-z-]*)\((.*?)\)(.*)$", re.M)
_ARRAY = re.compile(r"\b[a-z]+(\d*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


class Step(NamedTuple):
    """A kernel, or a wait for the host to read a loop's test or a branch's choice."""

    times: int
    bytes: int = 0
    operations: int = 0
    is_wait: bool = False


class _Instruction(NamedTuple):
    operation: str
    numbers: int
    bytes: int
    operands: list[str]
    attributes: str

    @classmethod
    def parse(cls, result: str, operation: str, operands: str, attributes: str) -> _Instruction:
        arrays = [(math.prod(map(int, re.findall(r"\d+", shape))), bits) for bits, shape in _ARRAY.findall(result)]
        size = sum(numbers * int(bits or 8) // 8 for numbers, bits in arrays)
        return cls(operation, sum(numbers for numbers, _ in arrays), size, _NAME.findall(operands), attributes)

    def called(self, role: str) -> list[str]:
        return _NAME.findall(" ".join(re.findall(role + r"=(\{.*?\}|\S+)", self.attributes)))


class CompiledText:
    def __init__(self, text: str) -> None:
        self._bodies = {
            "" if entry else name: {own: _Instruction.parse(*rest) for own, *rest in _INSTRUCTION.findall(body)}
            for entry, name, body in _COMPUTATION.findall(text)
        }

    def steps(self, computation: str = "", times: int = 1) -> Iterator[Step]:
        body = self._bodies[computation]
        for one in body.values():
            if one.operation == "while":
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes):
                    yield from self.steps(*one.called("body"), times=times * int(known[1]))
                    continue
                yield Step(times * ASSUMED_TURNS, is_wait=True)
                for part in one.called("(?:body|condition)"):
                    yield from self.steps(part, times * ASSUMED_TURNS)
            elif one.operation == "conditional":
                yield Step(times, is_wait=True)
                yield from max((list(self.steps(branch, times)) for branch in one.called("_computations?")), key=len)
            elif one.operation == "call":
                yield from self.steps(one.called("to_apply")[0], times)
            elif one.operation == "fusion":
                inner = self._bodies[one.called("calls")[0]]
                yield Step(times, _moved(one, inner), self._operations(inner))
            elif one.operation not in _BOOKKEEPING:
                yield Step(times, one.bytes + sum(body[name].bytes for name in one.operands))

    def _operations(self, body: dict[str, _Instruction]) -> int:
        def count(one: _Instruction) -> int:
            if one.operation == "reduce":
                return body[one.operands[0]].numbers * self._operations(self._bodies[one.called("to_apply")[0]])
            return 0 if one.operation in _FREE else one.numbers * (4 if one.operation in _QUARTER_RATE else 1)

        return sum(map(count, body.values()))


def _moved(fusion: _Instruction, body: dict[str, _Instruction]) -> int:
    """Each input is read once at most. A slice reads only its part, and an update in place writes only its part."""

    def read_from(name: str) -> int:
        total = 0
        for own, reader in body.items():
            if reader.operands[:1] == [name] and reader.operation in {*_READS_A_PART, _IN_PLACE, "bitcast"}:
                total += (
                    read_from(own) if reader.operation == "bitcast" else reader.bytes * (reader.operation != _IN_PLACE)
                )
            elif name in reader.operands:
                return body[name].bytes
        return min(total, body[name].bytes)

    kept = sum(one.bytes - body[one.operands[1]].bytes for one in body.values() if one.operation == _IN_PLACE)
    return max(fusion.bytes - kept, 0) + sum(
        read_from(name) for name, one in body.items() if one.operation == "parameter"
    )
