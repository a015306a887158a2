"""MATLAB files up to version 7, through SciPy."""

from __future__ import annotations

import dataclasses
import pickle
import re
import struct
import subprocess
import sys
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxmember.errors import InputError, warn
from jaxmember.io import limits
from jaxmember.io.tables.headers import FindKnown
from jaxmember.io.tables.records import records_table
from jaxmember.io.tables.table import Table, from_frame

_VECTORS = "(vectors)"
_HEADER_BYTES = 128
_COMPRESSED = 15
_MOST_COLUMNS = 50
# Version 4 has no signature: a type, two sizes, a flag for complex numbers, and a name after its length.
_VERSION_4 = re.compile(rb"[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]\w*\0", re.DOTALL)
# SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
_LOADER = """
import io, pickle, sys, warnings, scipy.io
warnings.filterwarnings("error", "Unreadable variable")
loaded = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
pickle.dump(loaded, sys.stdout.buffer)
"""


def is_matlab(content: bytes) -> bool:
    is_signed = content.startswith(b"MATLAB ") and content[_HEADER_BYTES - 2 : _HEADER_BYTES] in (b"IM", b"MI")
    return is_signed or _VERSION_4.match(content) is not None


def read_variables(content: bytes, name: str, find_known: FindKnown) -> dict[str, Table]:
    """What could be the table: each structure, each matrix, and the vectors taken together."""
    tables, vectors = {}, {}
    variables = _load(content, name)
    for key, value in variables.items():
        where = f"{name} [{key}]"
        if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "iuf":
            if value.shape[1] > max(len(value), _MOST_COLUMNS):  # a row for each quantity, as Simulink saves them
                value = value.T
            limits.check_limit(where, value.shape[1], limits.MAX_KEYS, "columns", "Save a row for each detection.")
            table = from_frame(where, pd.DataFrame(value, columns=range(1, value.shape[1] + 1)))
            tables[key] = dataclasses.replace(table, lines=table.lines + 1)
        elif isinstance(value, dict):
            tables[key] = _of_vectors(value, where, find_known)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            tables[key] = records_table(enumerate(map(_plain, value), 1), where, "element", find_known)
        else:
            vectors[key] = value
    if find_known(list(vectors)) or not tables:
        tables[_VECTORS] = _of_vectors(vectors, name, find_known)
    if _holds_objects(variables):
        problem = (
            f"{name} holds a MATLAB table, string or datetime, which only MATLAB can read. "
            "Write it with writetable, or save plain vectors and cell arrays of text."
        )
        if not any("time" in find_known(table.headings) for table in tables.values()):
            raise InputError(problem)
        warn(f"{problem} The rest of the file was read.")
    return tables


def check_named(table: Table, find_known: FindKnown) -> None:
    if len(find_known(table.headings)) < 2 and table.headings[:1] == ["1"]:
        raise InputError(
            f"{table.name} is a MATLAB matrix, whose {len(table.headings)} columns have no names. Say which is which "
            "with columns (--column time=1 --column x=2 --column y=3), or save vectors named time, sensor, x, y."
        )


def _load(content: bytes, name: str) -> dict[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name} is a MATLAB file of version 7.3. Save it with save(..., '-v7'), or as CSV.")
    damaged = InputError(f"{name} is a damaged MATLAB file. Save or copy it again.")
    try:
        if not _VERSION_4.match(content):  # which is never packed
            _check_size(content, name)
    except (struct.error, zlib.error):
        raise damaged from None
    if (loaded := _load_apart(content)) is None:
        raise damaged
    return {key: value for key, value in loaded.items() if not key.startswith("__")}


def _load_apart(content: bytes) -> dict[str, Any] | None:
    loader = subprocess.run([sys.executable, "-P", "-c", _LOADER], input=content, capture_output=True)
    return None if loader.returncode else pickle.loads(loader.stdout)


def _check_size(content: bytes, name: str) -> None:
    """Each variable is packed by itself, and states no size that can be trusted."""
    order, start, size = "<" if content[_HEADER_BYTES - 2] == ord("I") else ">", _HEADER_BYTES, 0
    while start < len(content):
        kind, length = struct.unpack_from(f"{order}II", content, start)
        packed, start = memoryview(content)[start + 8 : start + 8 + length], start + 8 + length
        unpacker = zlib.decompressobj()
        for piece in range(0, len(packed), 2**14):
            block = packed[piece : piece + 2**14]
            size += len(unpacker.decompress(block) if kind == _COMPRESSED else block)
            limits.check_limit(name, size, limits.MAX_WORKBOOK_BYTES, "unpacked bytes or more", "Save it as CSV.")


def _of_vectors(variables: dict[str, Any], name: str, find_known: FindKnown) -> Table:
    for key, value in variables.items():
        limits.check_limit(f"{name}, {key}", getattr(value, "size", 0), limits.MAX_ROWS, "values")
    table = records_table([(1, _plain(variables))], name, "row", find_known)
    return dataclasses.replace(table, lines=np.arange(1, len(table) + 1))


def _holds_objects(value: Any) -> bool:
    """Those that MATLAB keeps in a form that it does not publish."""
    if isinstance(value, dict | list):
        return any(map(_holds_objects, value.values() if isinstance(value, dict) else value))
    return type(value).__name__ == "MatlabOpaque"


def _plain(value: Any) -> Any:
    """As JSON would hold it. Single precision is kept, so that a clock can tell how coarse its times are."""
    if isinstance(value, dict):
        return {key: plain for key, inner in value.items() if (plain := _plain(inner)) is not None}
    if type(value).__name__ in ("MatlabFunction", "MatlabOpaque"):
        return None
    if not isinstance(value, np.ndarray | list):
        return value
    if isinstance(value, list) or value.dtype == object:  # in a cell array, [] is a blank
        return [None if isinstance(cell, np.ndarray) and not cell.size else _plain(cell) for cell in value]
    return list(value.ravel()) if value.dtype == np.float32 and value.ndim == 1 else value.tolist()
