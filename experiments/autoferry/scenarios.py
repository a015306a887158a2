"""The five Autoferry scenarios, and their score."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxmember as jm
from jaxmember.io.formats.autoferry import GOSPA_SETTINGS

HERE = Path(__file__).parent
SITES = {"open_water": (2, 4, 5), "canal": (13, 17)}
CUTOFF, ORDER = GOSPA_SETTINGS
PARTS = ["missed", "false", "localisation"]


def detections_file(folder, scenario):
    return folder / f"scenario{scenario}_detections.json"


def truth_file(folder, scenario):
    return folder / f"scenario{scenario}_groundTruth.json"


def hand_set(site):
    return jm.load_model(HERE / "hand_set" / f"{site}.toml")


def score(tracks, folder, scenario):
    """The parts of squared GOSPA, as means over the lidar's scans."""
    truth = truth_file(folder, scenario)
    figures = jm.score(tracks, truth, "gospa", cutoff=CUTOFF, order=ORDER, identity=False).to_dict()
    return {"scenario": scenario} | {part: figures[part] for part in PARTS}


def summary(rows):
    """RMS GOSPA for each method: by scenario, together, and in parts whose squares add up to that."""
    table = pd.DataFrame(rows).assign(square=lambda table: table[PARTS].sum(axis=1))
    by_scenario = table.pivot_table("square", "method", "scenario", sort=False)
    means = table.groupby("method", sort=False)[["square", *PARTS]].mean().rename(columns={"square": "together"})
    return np.sqrt(by_scenario.join(means)).round(1).to_string()
