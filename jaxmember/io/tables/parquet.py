"""Parquet files, through the optional pyarrow."""

from __future__ import annotations

import importlib
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io import limits


def read_parquet(content: bytes, name: str) -> pd.DataFrame:
    parquet = _library(name)
    try:
        file = parquet.ParquetFile(BytesIO(content))
        # A small file can unpack to a huge table, so ask its footer first.
        footer = file.metadata
        limits.check_limit(name, footer.num_rows, limits.MAX_ROWS, "rows")
        limits.check_limit(name, footer.num_rows * footer.num_columns, limits.MAX_CELLS, "cells")
        size = sum(footer.row_group(group).total_byte_size for group in range(footer.num_row_groups))
        limits.check_limit(name, size, limits.MAX_PADDED_BYTES, "unpacked bytes")
        table = file.read()
        table.validate(full=True)
        # Otherwise a blank would turn long integers into floats.
        nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
        frame = table.to_pandas(ignore_metadata=True, types_mapper=lambda kind: nullable.get(str(kind)))
        for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] is not None:  # pandas stores a RangeIndex by its bounds
                steps = pd.RangeIndex(index["start"], index["stop"], index["step"], name=index["name"])
                frame = frame.set_index(steps) if len(steps) == len(frame) else frame
        return frame
    except InputError:
        raise
    except Exception as error:  # pyarrow reports damage with errors of many unrelated types
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write or copy it again.") from None


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    _library(path.name)
    table.to_parquet(path, index=False)


def _library(name: str) -> Any:
    try:
        return importlib.import_module("pyarrow.parquet")
    except ImportError:
        raise InputError(f"{name}: Parquet files need pyarrow. Run: pip install pyarrow") from None
