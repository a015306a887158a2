"""Putting a sweep's table together from its finished chunks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmember.sweeps.result import METRICS, OVERFLOWS, Sweep
from jaxmember.sweeps.scan_values import ScanValues


class Chunk(NamedTuple):
    cell: int
    seeds: Int[np.ndarray, " runs"]
    figures: Float[np.ndarray, "runs figures"]
    """`METRICS`, `OVERFLOWS`, then the user's metrics."""
    per_scan: Float[np.ndarray, "runs per_scan_figures scans"]
    """`PER_SCAN`, of which version 1 had the first three, then the user's metrics. Empty unless asked for."""


class Collector:
    """Takes chunks in any order. A run that comes twice, from two sweeps in one folder, counts once."""

    def __init__(self, manifest: Mapping[str, Any], chunks: Iterable[Chunk]) -> None:
        self._manifest = manifest
        self._cells = pd.DataFrame(manifest["cells"])
        self._cells["filter"] = self._cells.pop("filter")  # last, whatever order the keys were stored in
        self._names = [*METRICS, *OVERFLOWS, *manifest["metrics"]]
        self._seeds = [[np.zeros(0, int)] for _ in manifest["cells"]]
        self._last_seed = np.full(len(self._cells), -1)
        self._figures = [[np.zeros((0, len(self._names)))] for _ in manifest["cells"]]
        self._scans = None if manifest["times"] is None else ScanValues(self._cells, manifest)
        for chunk in chunks:
            self.add(chunk)

    def add(self, chunk: Chunk) -> None:
        may_repeat = chunk.seeds.min() <= self._last_seed[chunk.cell]
        new = ~np.isin(chunk.seeds, np.concatenate(self._seeds[chunk.cell]) if may_repeat else [])
        self._last_seed[chunk.cell] = chunk.seeds.max(initial=self._last_seed[chunk.cell])
        self._seeds[chunk.cell].append(chunk.seeds[new])
        self._figures[chunk.cell].append(chunk.figures[new])
        if self._scans:
            self._scans.add(chunk.cell, chunk.seeds[new], chunk.per_scan[new])

    def missing(self, seeds: Int[np.ndarray, " runs"]) -> dict[int, np.ndarray]:
        """The seeds that each unfinished cell still lacks."""
        missing = {cell: np.setdiff1d(seeds, np.concatenate(done)) for cell, done in enumerate(self._seeds)}
        return {cell: left for cell, left in missing.items() if len(left)}

    def result(self) -> Sweep:
        seeds = list(map(np.concatenate, self._seeds))
        cell, seed = np.repeat(np.arange(len(seeds)), list(map(len, seeds))), np.concatenate(seeds)
        figures = np.concatenate([part for parts in self._figures for part in parts])
        order = np.lexsort((seed, cell))
        keys = self._cells.iloc[cell[order]].assign(seed=seed[order]).reset_index(drop=True)
        runs = keys.join(pd.DataFrame(figures[order], columns=self._names).astype(dict.fromkeys(OVERFLOWS, int)))
        runs.attrs = {"units": self._manifest["units"], "order": self._manifest["order"]}
        return Sweep(runs, self._scans if len(runs) else None)
