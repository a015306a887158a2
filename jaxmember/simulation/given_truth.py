"""A table of truth, laid out in slots at the scans' times."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.model import Model
from jaxmember.models.scans import padded_size
from jaxmember.models.schedule import SAME_TIME
from jaxmember.simulation.truth import Truth


def lay_out_truth(table: pd.DataFrame, model: Model, times: Float[np.ndarray, " scans"]) -> tuple[Truth, np.ndarray]:
    """Interpolate each target between its first and last row. Also returns the id that each label stands for.

    The table comes from `read_tracks`. No target is carried across a time that it marks as empty.
    Velocity that the table lacks comes from the positions, and any further part of the state is zero.
    """
    names, space = model.motion.state_names, model.motion.dimensions
    if missing := [name for name in ("track", *names[:space]) if name not in table]:
        raise InputError(f"The truth needs a column '{missing[0]}'.")
    targets = table.dropna(subset=["x"]).groupby("track", sort=False)
    lives = []
    free_from: list[int] = []
    for _, rows in targets:
        when = rows["time"].to_numpy(np.float64)
        first, end = np.searchsorted(times, [when[0] - SAME_TIME, when[-1] + SAME_TIME])
        slot = next((slot for slot, start in enumerate(free_from) if start <= first), len(free_from))
        free_from[slot : slot + 1] = [end]
        states = [np.interp(times[first:end], when, _column(rows, column, names[:space])) for column in names]
        lives.append((slice(first, end), slot, np.transpose(states)))

    shape = (len(times), padded_size(len(free_from)))
    alive, label, state = np.zeros(shape, bool), np.zeros(shape, np.int32), np.ones((*shape, len(names)))
    for number, (span, slot, values) in enumerate(lives):
        alive[span, slot], label[span, slot], state[span, slot] = True, number, values
    is_empty = table["x"].isna().groupby(table["time"]).all()
    if is_empty.any():
        alive &= (np.interp(times, is_empty.index, is_empty.to_numpy(float)) < SAME_TIME)[:, None]
    return Truth(alive, label, state), np.array(list(targets.groups))  # type: ignore[arg-type]


def _column(rows: pd.DataFrame, name: str, axes: tuple[str, ...]) -> Float[np.ndarray, " rows"]:
    if name in rows and rows[name].notna().all():
        return rows[name].to_numpy(np.float64)
    if name in axes:
        raise InputError(f"The truth has a blank '{name}' for track {rows['track'].iloc[0]}.")
    if name[0] == "v" and name[1:] in axes and len(rows) > 1:
        return np.gradient(rows[name[1:]].to_numpy(np.float64), rows["time"].to_numpy(np.float64))
    return np.zeros(len(rows))
