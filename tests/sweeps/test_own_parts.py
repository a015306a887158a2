"""A user's filters and a model's whole parts in a sweep, and edits to a user's code."""

import dataclasses
import json
import linecache
import sys
import types
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxmember as jm
from jaxmember.sweeps.cells import CellGrid
from jaxmember.sweeps.filter_choices import name_filters
from jaxmember.sweeps.identity import digest
from jaxmember.sweeps.own_code import own_code


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mine(jm.MSMeMBerBP):
    capacity: int = 2
    patience: int = 1


def cells(model, vary=None, filters=None):
    return list(CellGrid(model, model, vary or {}, name_filters(filters), None, False).cells())


def test_an_unregistered_filter_has_its_own_name_and_gets_the_room_that_it_needs(scene, reference):
    vary = {"sensor.*.detection_probability": [0.7]}
    runs = jm.sweep(scene[0].replace(filter_settings={}), scene[1], runs=24, vary=vary, filters=Mine()).runs
    assert set(runs["filter"]) == {"Mine"}
    assert not runs["dropped_components"].any()
    np.testing.assert_allclose(runs["ospa"], reference.runs["ospa"][:24], rtol=1e-3)


def test_each_filter_takes_the_settings_that_it_has_and_keeps_a_chosen_capacity(scene):
    model = scene[0].replace(filter_settings={"prune_threshold": 0.1})
    filters = {"class": Mine, "object": Mine(), "sized": Mine(capacity=9), "ours": jm.MSMeMBer(), "name": "ms-member"}
    found = cells(model, {"filter.patience": [3], "filter.density": ["particle"], "filter.particles": [7]}, filters)
    assert [cell.fixed_capacity for cell in found] == [False, False, True, True, False]
    assert [getattr(cell.filter, "patience", None) for cell in found] == [3, 3, 3, None, None]
    assert [cell.filter.prune_threshold == 0.1 for cell in found] == [True, False, False, False, True]
    assert {cell.filter.density for cell in found} == {jm.Particle(particles=7)}
    named = type("Named", (Mine,), {"name": "my-filter"})
    assert list(name_filters([named, Mine, jm.MSMeMBerBP()])) == ["my-filter", "Mine", "ms-member-bp"]


def test_whole_parts_give_the_runs_of_a_model_built_with_them(scene, sweep):
    model, truth = scene
    motion = model.motion.replace(acceleration_std=4.0)
    sensor = model.sensors[0].replace(name="another", noise_std=3.0)
    vary = {
        "sensor.s2.clutter_rate": [1],
        "sensor.s2": {"old": model.sensors[1], "sharp": sensor},
        "motion": {"calm": model.motion, "lively": motion},
        "filter.density": {"kalman": jm.Unscented()},
    }
    result = sweep(runs=3, vary=vary)
    assert result.runs.iloc[-1, :4].tolist() == [1, "sharp", "lively", "kalman"]
    built = model.replace(motion=motion, sensors=[model.sensors[0], sensor.replace(name="s2", clutter_rate=1)])
    np.testing.assert_allclose(result.runs["ospa"][-3:], jm.sweep(built, truth, runs=3).runs["ospa"], rtol=1e-5)
    assert result.summary()["ospa_mean"].nunique() == 4


def test_a_part_may_be_absent_or_in_one_model_only_or_the_whole_model(scene):
    model, grid = scene[0], jm.Grid(over=["x"], weights=[1, 3])
    plain, mapped = cells(model, {"simulated.sensor.*.clutter_map": {"even": None, "uneven": grid}})
    assert [sensor.clutter_map for sensor in mapped.simulated.sensors] == [grid, grid]
    assert plain.simulated.sensors[0].clutter_map is mapped.assumed.sensors[0].clutter_map is None
    (cell,) = cells(model, {"sensors": [3], "model": {"doppler": jm.scenarios.doppler().model}})
    assert [type(sensor) for sensor in cell.assumed.sensors] == [jm.BearingDopplerSensor] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"motion": [jm.scenarios.linear().model.motion]}}, "names, in a dict"),
        ({"vary": {"motion": {"a": jm.Gaussian()}}}, "motion must be a motion model"),
        ({"vary": {"motoin": {"a": None}}}, "Did you mean 'motion'"),
        ({"vary": {"sensor.s9": {"a": None}}}, "no such sensor"),
        ({"vary": {"assumed.sensor.s1": {"a": jm.scenarios.doppler().model.sensors[0]}}}, "Change it in both"),
        ({"vary": {"filter.patiense": [1]}, "filters": Mine}, "Did you mean 'patience'"),
        ({"filters": [jm.Gaussian()]}, "A filter is given by"),
        ({"filters": jm.Filter}, "must still define"),
        ({"metrics": {"ospa": len}}, "cannot be named 'ospa'"),
        ({"metrics": [len]}, "dict of functions"),
    ],
)
def test_a_wrong_part_is_refused(sweep, options, message):
    with pytest.raises(jm.InputError, match=message):
        sweep(**options)


SOURCE = """
import dataclasses, functools, jax, numpy as np, jaxmember as jm, toolbox

GAIN, TABLE, UNUSED = 2.0, np.array([1, 2]), 5

def helper(x, power=3):
    return helper(x - 1) if x else np.sum(TABLE, axis=0) ** power

@jax.jit
def compiled(x):
    return x + 10

def make(offset):
    def profile(state, pose):
        "A remark."
        return [GAIN * helper(x) + compiled(x) + toolbox.tool(x) + offset for x in state]
    return profile

class Scaled:
    def __init__(self, scale):
        self.scale = scale
    def __call__(self, estimates, truth):
        return self.scale * 11

class Base(jm.MSMeMBerBP):
    @property
    def share(self):
        return 0.25

@dataclasses.dataclass(frozen=True, kw_only=True)
class Child(Base):
    def cap(self, targets):
        return super().cap(targets) + 12

sensor = jm.scenarios.linear().model.sensors[0].replace(detection_profile=make(0.5))
given = sensor, Child(), Scaled(13), functools.partial(lambda x, by: x - by, by=1)
"""


def executed(source, origin, space):
    """As a notebook's cell is, whose text is kept in `linecache`, or as by `python -c`."""
    if origin == "cell":
        origin = f"<cell {hash(source)}>"
        linecache.cache[origin] = len(source), None, source.splitlines(keepends=True), origin
    exec(compile(source, origin, "exec"), space)
    return space


@pytest.fixture(params=["file", "cell", "<no source>"])
def code_of(request, tmp_path, monkeypatch):
    def digests(source, tool="lambda x: x"):
        toolbox, origin = types.ModuleType("toolbox"), request.param
        exec(f"tool = {tool}", vars(toolbox))
        monkeypatch.setitem(sys.modules, "toolbox", toolbox)
        if origin == "file":
            (origin := tmp_path / f"{hash(source)}.py").write_text(source)
        return own_code(executed(source, str(origin), {"__name__": "__main__"})["given"])

    digests.has_source = request.param != "<no source>"
    return digests


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("GAIN * helper", "GAIN / helper"),
        ("= 2.0", "= 2.5"),
        ("[1, 2]", "[1, 3]"),
        ("power=3", "power=4"),
        ("np.sum", "np.max"),
        ("axis=0", "initial=0"),
        ("x + 10", "x + 9"),
        ("make(0.5)", "make(0.6)"),
        ("* 11", "* 9"),
        ("Scaled(13)", "Scaled(9)"),
        ("0.25", "0.5"),
        ("+ 12", "+ 9"),
        ("x - by", "by - x"),
    ],
)
def test_an_edit_anywhere_in_the_users_code_is_seen(code_of, before, after):
    assert code_of(SOURCE.replace(before, after)) != code_of(SOURCE)


def test_another_module_of_the_users_counts_but_comments_and_unused_values_do_not(code_of, scene):
    remarked = SOURCE.replace("x + 10", "x + 10  # ten\n\n").replace(", 5", ", 6")
    if code_of.has_source:
        remarked = remarked.replace("A remark.", "Another.") + "scale = 'only the name of an attribute'"
    assert code_of(remarked) == code_of(SOURCE) != code_of(SOURCE, tool="lambda x: -x")
    assert own_code((scene[0], jm.MSMeMBer(density=jm.Particle()))) == {}


def test_a_folder_refuses_edited_code_by_name_and_warns_when_it_cannot_tell(sweep, tmp_path):
    def metrics(factor):
        def scaled(estimates, truth):
            return factor * truth.alive.sum()

        return {"scaled": scaled}

    first = sweep(runs=2, metrics=metrics(1), out=tmp_path)
    assert sweep(runs=2, metrics=metrics(1), out=tmp_path).runs.equals(first.runs)
    with pytest.raises(jm.InputError, match=r"your code in \S*scaled, or a value that it uses, was edited"):
        sweep(runs=2, metrics=metrics(2), out=tmp_path)
    manifest = tmp_path / "sweep.json"  # as the second release wrote it, whose digests were of instructions
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"python": sys.implementation.cache_tag}))
    with pytest.warns(jm.TrackingWarning, match="another version of Python"):
        sweep(runs=2, metrics=metrics(1), out=tmp_path)


def test_a_changed_global_is_compiled_anew_but_a_tally_is_no_edit(monkeypatch):
    cleared, space = [], {"gain": 1, "calls": [], "counts": {"all": 0}}
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    executed("def scaled(x): calls.append(x); counts['all'] += 1; return gain * x", "cell", space)
    before = own_code(space["scaled"])
    space["scaled"](1)
    assert (own_code(space["scaled"]), cleared) == (before, [])
    space["gain"] = 2
    assert own_code(space["scaled"]) != before
    assert cleared == [True]


def test_an_optional_field_added_to_a_record_leaves_its_digest_alone():
    class Record(NamedTuple):
        first: int
        added: int | None = None

    assert digest((1,)) == digest(Record(1)) != digest(Record(1, 2))
