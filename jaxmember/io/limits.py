"""Sizes past which jaxmember refuses, before it takes the memory."""

from jaxmember.errors import InputError

MAX_FILE_BYTES = 2**30
MAX_WORKBOOK_BYTES = 2**29
"""Of an Excel workbook or a MATLAB file, once unpacked."""
MAX_WORKBOOK_CELLS = 20_000_000
MAX_KEYS = 1000
"""Distinct keys of JSON records, or columns of a MATLAB matrix."""
MAX_MODEL_BYTES = 2**22
MAX_ROWS = 20_000_000
MAX_CELLS = 200_000_000
MAX_SCANS = 20_000_000
MAX_DETECTIONS = 20_000
"""Of one sensor in one scan."""
MAX_PADDED_BYTES = 2**32
MAX_STEP_BYTES = 2**33
"""The estimated working memory of one step of a filter."""
MAX_MAGNITUDE = 1e20
"""Room for a date in nanoseconds, and far from where squares overflow."""
MAX_SECONDS = 1e11
"""As a Unix time this is the year 5138, and as milliseconds 1973."""

SPLIT_THE_LOG = "Split it into shorter parts."


def check_limit(where: str, count: float, limit: int, things: str, mend: str = SPLIT_THE_LOG) -> None:
    if count > limit:
        raise InputError(f"{where}: {count:,.0f} {things} is past the limit of {limit:,}. {mend}")
