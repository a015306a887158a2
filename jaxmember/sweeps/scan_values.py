"""The figures of every scan of every run. They wait in a temporary file, so that memory does not grow with the runs."""

from __future__ import annotations

import io
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmember.errors import InputError, warn
from jaxmember.metrics.sets import OSPA_PARTS, ospa_parts
from jaxmember.sweeps.intervals import student_interval

PER_SCAN = ("tracks", "targets", "ospa", "gospa", "localisation", "missed", "false")
_MOST_BYTES_IN_MEMORY = 2**18

Block = tuple[Int[np.ndarray, " runs"], Float[np.ndarray, "runs figures scans"]]
"""Some seeds of one cell, and their figures."""


class ScanValues:
    def __init__(self, cells: pd.DataFrame, manifest: Mapping[str, Any], content: bytes = b"") -> None:
        self._cells, self._manifest = cells, manifest
        self._derived = [name for name in OSPA_PARTS if name not in manifest["metrics"]]
        self._names = [*PER_SCAN, *manifest["metrics"], *self._derived]
        self._starts: dict[int, list[int]] = {}
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.write(content)

    def __reduce__(self) -> tuple[Any, ...]:
        self._file.seek(0)
        return ScanValues, (self._cells, self._manifest, self._file.read()), {"_starts": self._starts}

    def add(self, cell: int, seeds: Int[np.ndarray, " runs"], values: Float[np.ndarray, "runs figures scans"]) -> None:
        self._starts.setdefault(cell, []).append(self._file.seek(0, io.SEEK_END))
        try:
            np.save(self._file, seeds)
            np.save(self._file, values[..., : len(self._manifest["times"][cell])])  # version 1 padded them
        except OSError as error:
            raise InputError(
                f"Cannot keep the figures of each scan in {tempfile.gettempdir()}: {error.strerror or error}. "
                "Set TMPDIR to a folder with more room."
            ) from None

    def table(self) -> pd.DataFrame:
        """One row for each scan of each run."""
        parts = []
        for cell in sorted(self._starts):
            seeds, values = map(np.concatenate, zip(*self._blocks(cell), strict=True))
            order, times = np.argsort(seeds), self._manifest["times"][cell]
            columns = {"seed": seeds[order].repeat(len(times)), "time": np.tile(times, len(seeds))}
            columns |= dict(zip(self._names, values[order].swapaxes(0, 1).reshape(len(self._names), -1), strict=True))
            parts.append(self._cells.iloc[np.full(len(columns["seed"]), cell)].assign(**columns))
        return self._joined(parts).astype({"tracks": int, "targets": int})

    def over_time(self, failed: pd.DataFrame, confidence: float) -> pd.DataFrame:
        """One row for each scan of each cell, without the runs in `failed`."""
        parts = []
        for cell in sorted(self._starts):
            labels = self._cells.iloc[[cell]]
            columns = self._curves(cell, labels.merge(failed)["seed"].to_numpy(), confidence)
            parts.append(labels.iloc[np.zeros(len(columns["time"]), int)].assign(**columns))
        return self._joined(parts, always=PER_SCAN)

    def _curves(self, cell: int, failed: Int[np.ndarray, " failed"], confidence: float) -> dict[str, Any]:
        # GOSPA is averaged at its own order, so that its parts still add up to it.
        power = np.array([[(self._manifest["order"] or 1.0) if name == "gospa" else 1.0] for name in self._names])

        def blocks() -> Iterator[Float[np.ndarray, "runs figures scans"]]:
            return (values[~np.isin(seeds, failed)] ** power for seeds, values in self._blocks(cell))

        count, total = sum(np.stack([(~np.isnan(block)).sum(0), np.nansum(block, 0)]) for block in blocks())  # type: ignore[misc]
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = total / count
            squares = sum(np.nansum((block - mean) ** 2, 0) for block in blocks())
            low, high = student_interval(mean, np.sqrt(squares / count / (count - 1)), count, confidence)
        own = np.array([[name in self._manifest["metrics"]] for name in self._names])
        curves = np.stack([mean, np.where(own, low, np.maximum(low, 0)), high]) ** (1 / power)
        if (incomplete := ~own & (count < count[0])).any():
            message = "Runs from a folder of version 1 have no GOSPA for each scan, so its curves are blank."
            warn(f"{message} Run the sweep in a new folder.")
            curves[:, incomplete] = np.nan
        columns = {"time": self._manifest["times"][cell], "runs": count[0].astype(int)}
        for name, ends in zip(self._names, curves.swapaxes(0, 1), strict=True):
            columns |= dict(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))
        return columns

    def _blocks(self, cell: int) -> Iterator[Block]:
        for start in self._starts[cell]:
            self._file.seek(start)
            seeds, values = np.load(self._file), np.load(self._file)
            lacking = len(self._names) - len(self._derived) - values.shape[1]
            figures = list(np.pad(values, [(0, 0), (0, lacking), (0, 0)], constant_values=np.nan).swapaxes(0, 1))
            tracks, targets, _, _, localisation, missed, false = figures[: len(PER_SCAN)]
            parts = ospa_parts(tracks, targets, localisation, missed, false, self._manifest["order"] or 1.0)
            yield seeds, np.stack([*figures, *(parts[name] for name in self._derived)], axis=1)

    def _joined(self, parts: Sequence[pd.DataFrame], always: Sequence[str] = ()) -> pd.DataFrame:
        """Without the figures that no scan has, such as a user's metric of whole runs."""
        table = pd.concat(parts, ignore_index=True)
        blank = [name for name in self._names if name not in always and table[name].isna().all()]
        return table.drop(columns=[name + end for name in blank for end in ("", "_low", "_high")], errors="ignore")
