"""Rows and columns that would change the tracks without a word."""

import logging

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm
from jaxmember.io.survey import survey

TIME = np.arange(30)
LOG = pd.DataFrame({"time": TIME, "sensor": "gps", "x": 100.125 + TIME, "y": 514.375 - TIME})
TEXT = LOG.to_csv(index=False)


def test_nan_is_a_blank(model, saved, assert_same):
    text = "time,sensor,x,y,bearing\n0,gps,1,2,{0}\n1,gps,{0},{0},{0}\n"
    for blank in ("NaN", "nan", "-nan"):
        assert_same(
            jm.read_detections(saved(text.format(blank)), model), jm.read_detections(saved(text.format("")), model)
        )


@pytest.mark.parametrize("lost", range(2, len("29,gps,129.125,485.375\n")))
def test_a_cut_last_row_is_left_out_wherever_it_was_cut(model, saved, assert_same, lost):
    with pytest.warns(jm.TrackingWarning, match="line 31: the last row seems to have been cut short"):
        assert_same(jm.read_detections(saved(TEXT[:-lost]), model), jm.read_detections(LOG[:-1], model))


@pytest.mark.parametrize("end", ["", "\n30,gps,,", "\n30,gps\n", "\n30,gps,1,2\n", "\n#end"])
def test_a_whole_last_row_needs_no_line_end(model, saved, end):
    assert len(jm.read_detections(saved(TEXT.rstrip() + end), model)) == 30 + ("30" in end)


@pytest.mark.parametrize("fix", [(0, 0), (50.8, 54.83), (-50.8, -1.1)])
@pytest.mark.parametrize("rows", [[15], [0, 1, 2, 20]])
def test_a_wild_fix_is_named_and_can_be_skipped(model, saved, assert_same, fix, rows):
    log = pd.DataFrame({"time": TIME, "sensor": "gps", "lat": 50.8 + (TIME - 15) / 1e4, "lon": -1.1})
    log.loc[rows, ["lat", "lon"]] = fix
    path, model = saved(log.to_csv(index=False)), model.replace(crs=(50.8, -1.1))
    for read in (lambda: jm.read_detections(path, model), lambda: survey(path, {}, False)):
        with pytest.raises(jm.InputError, match=rf"line {rows[0] + 2}\b.*wild fix.*--skip-bad-rows"):
            read()
    with pytest.warns(jm.TrackingWarning, match=f"line {', '.join(str(row + 2) for row in rows)}: "):
        assert_same(jm.read_detections(path, model, skip_bad_rows=True), jm.read_detections(log.drop(rows), model))


def test_a_wild_fix_in_metres_draws_a_warning(model):
    log = pd.DataFrame({"time": TIME, "sensor": "camera", "bearing": 1, "sensor_x": 569e3 + TIME, "sensor_y": 7034e3})
    log.loc[7, ["sensor_x", "sensor_y"]] = 0
    with pytest.warns(jm.TrackingWarning, match="row 7: sensor_x 0, sensor_y 0 .*wild fix"):
        assert len(jm.read_detections(log, model)) == 30
    with pytest.warns(jm.TrackingWarning, match="left out 1 row"):
        assert len(jm.read_detections(log, model, skip_bad_rows=True)) == 29


def test_a_far_target_within_the_region_is_no_wild_fix(changed):
    wide = changed("gps", region={"x": (-1e6, 1e6), "y": (-1e6, 1e6)})
    assert len(jm.read_detections(LOG.assign(x=np.where(TIME == 3, 5e5, 0)), wide)) == 30


def test_every_kind_of_bad_row_is_skipped_and_listed_once(model, saved, assert_same):
    bad = ["?,gps,1,2", "3,gps,1,2,3,4", "3,gps,1,", "3,g#s,1,2", "3,gps,inf,2", ",gps,1,2", "1766188800000,gps,1,2"]
    header, body = TEXT.split("\n", 1)
    with pytest.warns(jm.TrackingWarning, match="left out 7 rows") as caught:
        scans = jm.read_detections(saved("\n".join([header, *bad, body])), model, skip_bad_rows=True)
    assert_same(scans, jm.read_detections(LOG, model))
    (warning,) = caught
    assert all(f"line {line}: " in str(warning.message) for line in range(2, 9))


def test_a_fault_of_the_whole_log_is_never_skipped(model):
    degrees = pd.DataFrame({"time": range(10), "sensor": "camera", "bearing": np.arange(10) * 5})
    for log, message in [(LOG.assign(sensor="gnss"), "no sensor 'gnss'"), (pd.concat([LOG, degrees]), "degrees")]:
        with pytest.raises(jm.InputError, match=message):
            jm.read_detections(log, model, skip_bad_rows=True)


@pytest.mark.parametrize(
    ("heading", "advice"),
    [
        ("sensor_yaw", "--column sensor_heading=sensor_yaw"),
        ("Ego X (m)", r"--column sensor_x='Ego X \(m\)'"),
        ("vx", "--column sensor_vx=vx"),
        ("range_rate", "--column doppler=range_rate"),
        ("sigma_x", "--column x_std=sigma_x, and list that in the sensor's noise_columns"),
    ],
)
def test_an_unread_column_that_seems_to_matter_draws_a_warning(model, heading, advice):
    log = LOG.assign(**{heading: 1.0})
    with pytest.warns(jm.TrackingWarning, match=advice):
        jm.read_detections(log, model)
    assert len(jm.read_detections(log, model, columns={heading: None})) == 30


def test_other_unread_columns_get_one_note(model, caplog):
    with caplog.at_level(logging.INFO, "jaxmember.notes"):
        jm.read_detections(LOG.assign(snr=3.0, note="a", empty=np.nan, score=0.5), model)
    assert [message.split(". ")[0] for message in caplog.messages] == ["The table: columns not read: 'snr', 'note'"]


def test_a_misspelt_option_is_refused(model):
    with pytest.raises(jm.InputError, match="Did you mean 'time_zone'"):
        jm.read_detections(LOG, model, timezone="UTC")
    with pytest.raises(jm.InputError, match="Did you mean 'sensor'"):
        jm.read_detections(LOG, model, columns={"sensr": None})


def test_a_warning_points_at_the_call(saved, model):
    with pytest.warns(jm.TrackingWarning, match="columns not read") as caught:
        jm.read_detections(saved("time,sensor,x,y,sigma_x\n0,gps,1,2,3\n"), model, skip_bad_rows=True)
    assert caught[0].filename == __file__
