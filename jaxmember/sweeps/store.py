"""A sweep's folder.

`sweep.json` says which sweep it is. Each finished chunk is one file in `chunks/`, written atomically, so
a killed sweep loses only the chunks under way. The tables are made from them at the end.
"""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmember.errors import InputError, warn
from jaxmember.io.atomic import atomic_write
from jaxmember.io.tables.table_writer import write_table
from jaxmember.sweeps.collector import Chunk, Collector
from jaxmember.sweeps.manifest import LABELS, from_version_1
from jaxmember.sweeps.result import Sweep

VERSION = 2
_KEYS = {"identity", "runs", "cells", "times", "metrics", "order", "units", "code", "python"}


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._manifest, self._chunks = self.folder / "sweep.json", self.folder / "chunks"

    def check(self, manifest: dict[str, Any], extend: bool) -> None:
        """Raise `InputError` unless the folder is free, or holds this very sweep."""
        if not self._manifest.exists():
            for name in ("runs.csv", "summary.csv", "chunks"):
                if (self.folder / name).exists():
                    raise InputError(f"{self.folder} holds {name} but no sweep.json. Name another folder.")
            return
        stored = self.read_manifest()
        for part, value in manifest["identity"].items():
            # Version 1 labelled a user's filter with its parent's name.
            renamed = part == LABELS and stored["version"] == 1 and manifest["code"]
            if stored["identity"].get(part) != value and not renamed:
                raise InputError(f"{self.folder} holds a different sweep: it has other {part}. Name another folder.")
        if manifest["runs"] < stored["runs"] or (manifest["runs"] > stored["runs"] and not extend):
            raise InputError(
                f"{self.folder} holds a different sweep, of {stored['runs']} runs a cell. "
                "Name another folder, or ask for more runs with --extend (extend=True)."
            )
        if manifest["code"] and any(self._chunks.glob("*.npz")):
            self._check_code(stored, manifest)

    def _check_code(self, stored: dict[str, Any], manifest: dict[str, Any]) -> None:
        before, now = stored["code"], manifest["code"]
        if stored["python"] != manifest["python"]:
            writer = "another version of Python or jaxmember" if stored["python"] else "an earlier jaxmember"
            message = f"{self.folder} was written by {writer}, so edits to your own code since then cannot be seen."
            warn(f"{message} If you made any, name another folder.")
        elif before != now:
            edited = [name for name in now | before if before.get(name) != now.get(name)]
            raise InputError(
                f"{self.folder} holds a different sweep: your code in {', '.join(edited[:5])}, or a value that it "
                "uses, was edited since. Name another folder, or delete this one."
            )

    def begin(self, manifest: dict[str, Any]) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._manifest) as draft:
                draft.write_text(json.dumps({"version": VERSION} | manifest, indent=1), encoding="utf-8")
            self._chunks.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.folder}: {error.strerror}.") from None

    def read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = manifest["version"]
            manifest = from_version_1(manifest) if version == 1 else manifest
            complete = version not in (1, VERSION) or manifest.keys() >= _KEYS
        except OSError as error:
            raise InputError(f"Cannot read {self._manifest}: {error.strerror}. Is this a sweep's folder?") from None
        except (ValueError, KeyError, TypeError):
            complete = False
        if not complete:
            raise InputError(f"{self._manifest} is damaged, or is no sweep's. Start again in another folder.")
        if version not in (1, VERSION):
            raise InputError(
                f"{self._manifest} has format version {version!r}. This jaxmember reads up to version {VERSION}."
            )
        return manifest

    def read_chunks(self) -> Iterator[Chunk]:
        for path in sorted(self._chunks.glob("*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    chunk = Chunk(int(arrays["cell"]), arrays["seeds"], arrays["figures"], arrays["per_scan"])
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                raise InputError(
                    f"{path} is damaged. Delete it and run the sweep again: only its runs are redone."
                ) from None
            yield chunk

    def add(self, chunk: Chunk) -> None:
        with atomic_write(self._chunks / f"{chunk.cell:05d}-{chunk.seeds[0]:010d}.npz") as draft:
            np.savez(draft, **chunk._asdict())

    def finish(self, sweep: Sweep) -> None:
        write_table(sweep.runs, self.folder / "runs.csv")
        write_table(sweep.summary(), self.folder / "summary.csv")
        if sweep.has_curves:
            write_table(sweep.over_time(), self.folder / "over_time.csv")


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Read a sweep's folder, whether or not the sweep finished.

    Args:
        folder: As it was given to `sweep` as `out`.

    Returns:
        The runs that it holds.
    """
    store = Store(folder)
    return Collector(store.read_manifest(), store.read_chunks()).result()
