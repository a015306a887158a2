"""What a log's tracks need in order to be written the way the log was."""

from __future__ import annotations

import dataclasses

import pandas as pd

from jaxmember.io.logs.clock import Clock
from jaxmember.io.logs.geography import Crs, unproject


@dataclasses.dataclass(frozen=True)
class Source:
    clock: Clock
    crs: Crs | None

    def restore(self, table: pd.DataFrame) -> pd.DataFrame:
        """Tracks on the log's own clock, with latitude and longitude if the model has a `crs`."""
        table = table.assign(time=self.clock.write(table["time"].to_numpy(float)))
        if self.crs is None:
            return table
        latitude, longitude = unproject(self.crs, table["x"].to_numpy(float), table["y"].to_numpy(float))
        return table.assign(latitude=latitude, longitude=longitude)


def source_of(clock: Clock, crs: Crs | None) -> Source | None:
    """None if there is nothing to restore, so that plain logs stack with simulated ones."""
    return None if clock == Clock() and crs is None else Source(clock, crs)
