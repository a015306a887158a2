"""Times as clocks on walls and spreadsheets show them."""

import numpy as np
import pandas as pd
import pytest

import jaxmember as jm

EVENING = pd.date_range("2025-12-20 23:59:58", periods=8, freq="500ms")
AUTUMN = pd.date_range("2025-10-25 23:30", periods=60, freq="3min", tz="UTC")
SPRING = pd.date_range("2025-03-30 00:30", periods=60, freq="1min", tz="UTC")


def seconds(dates):
    return (dates - pd.Timestamp(0, tz=dates.tz)).total_seconds().to_numpy()


def log_at(times, **more):
    return pd.DataFrame({"time": times, "sensor": "gps", "x": np.arange(len(times)), "y": 0} | more)


def local(dates, zone="Europe/Oslo"):
    return dates.tz_convert(zone).tz_localize(None)


@pytest.fixture
def read(model, saved):
    return lambda log, **options: jm.read_detections(saved(log.to_csv(index=False)), model, **options)


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d-%b-%Y %H:%M:%S.%f",
        "%B %d, %Y %H:%M:%S.%f",
        "%Y.%m.%d %H:%M:%S.%f",
        "%Y-%m-%d %I:%M:%S.%f %p",
    ],
)
def test_dates_are_read_in_the_forms_of_many_countries(read, form):
    np.testing.assert_array_equal(read(log_at(EVENING.strftime(form))).time, seconds(EVENING))


def test_a_written_date_may_have_an_offset(read):
    assert read(log_at(["21/12/2025 00:59:58 +01:00"])).time[0] == seconds(EVENING)[0]


@pytest.mark.parametrize(("form", "day_first"), [("%d/%m/%Y %T", True), ("%m/%d/%Y %T", False)])
def test_midnight_or_else_an_option_settles_day_and_month(read, form, day_first):
    dates = pd.date_range("2025-02-01 23:59:58", periods=4, freq="s")
    log = log_at(dates.strftime(form))
    np.testing.assert_array_equal(read(log).time, seconds(dates))
    with pytest.raises(jm.InputError, match="--day-first or --month-first"):
        read(log[:2])
    np.testing.assert_array_equal(read(log[:2], day_first=day_first).time, seconds(dates)[:2])


@pytest.mark.parametrize("date", [EVENING.strftime("%d/%m/%Y"), EVENING.strftime("%Y%m%d"), EVENING.normalize()])
@pytest.mark.parametrize("time", [EVENING.time, seconds(EVENING) % 86400, EVENING - EVENING.normalize()])
def test_the_date_may_have_its_own_column(model, date, time):
    np.testing.assert_array_equal(jm.read_detections(log_at(time, Date=date), model).time, seconds(EVENING))


def test_a_date_beside_whole_times_changes_nothing(read):
    assert read(log_at([5, 6], date=["2025-12-20", "2025-12-21"])).time.tolist() == [5, 6]
    assert jm.read_tracks(log_at([5], date="Friday"))["date"].tolist() == ["Friday"]


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), [5, 0, 7, 1, 2, 6, 3, 4]])
def test_times_of_day_pass_midnight(read, rows):
    scans = read(log_at(EVENING.time).iloc[rows])
    assert scans.time.tolist() == (86398 + np.arange(8) / 2).tolist()
    assert scans.measurements[:, 0, 0, 0].tolist() == list(range(8))
    later = scans.source.restore(pd.DataFrame({"time": scans.time[5:], "x": 0, "y": 0}))
    assert later["time"][0] == "24:00:00.500"
    assert jm.read_tracks(later)["time"].tolist() == scans.time[5:].tolist()


def test_a_whole_day_sorted_by_sensor_stays_one_day(read):
    hours = [f"{hour:02}:30:00" for hour in range(24)]
    log = pd.concat([log_at(hours), pd.DataFrame({"time": hours, "sensor": "camera", "bearing": 1})])
    assert len(read(log)) == 24


def test_a_file_that_starts_after_midnight_follows_the_other(model):
    camera = pd.DataFrame({"time": EVENING.time[5:], "bearing": 1})
    assert len(jm.read_detections({"camera": camera, "gps": log_at(EVENING.time)}, model)) == 8


def test_a_time_of_day_that_could_be_tomorrows_draws_a_warning(read):
    with pytest.warns(jm.TrackingWarning, match="line 3: the time of day goes back"):
        read(log_at(["20:00:00", "07:00:00"]))


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), slice(15), slice(35, None)])
def test_the_repeated_hour_is_read_by_the_order_of_rows(read, rows):
    scans = read(log_at(local(AUTUMN))[rows], time_zone="Europe/Oslo")
    np.testing.assert_array_equal(scans.time, np.sort(seconds(AUTUMN)[rows]))
    assert str(scans.source.clock.zone) == "Europe/Oslo"


def test_each_sensor_may_pass_the_repeated_hour_in_turn(read):
    log = pd.concat([log_at(local(AUTUMN)), pd.DataFrame({"time": local(AUTUMN), "sensor": "camera", "bearing": 1})])
    np.testing.assert_array_equal(read(log, time_zone="Europe/Oslo").time, seconds(AUTUMN))
    with pytest.raises(jm.InputError, match="order of the rows does not tell"):
        read(log.sort_values("time"), time_zone="Europe/Oslo")


def test_a_change_of_summer_time_is_named_without_a_zone(read):
    with pytest.raises(jm.InputError, match=r"line 32: the hour from 02:00 is repeated.*--time-zone"):
        read(log_at(local(AUTUMN)))
    with pytest.warns(jm.TrackingWarning, match="line 32: the time goes back by 3420 s"):
        assert len(read(log_at(local(AUTUMN)), time_zone="UTC")) == 40
    with pytest.warns(jm.TrackingWarning, match="line 32: the hour before this row is missing"):
        read(log_at(local(SPRING)))
    np.testing.assert_array_equal(read(log_at(local(SPRING)), time_zone="Europe/Oslo").time, seconds(SPRING))
    assert len(read(log_at(AUTUMN.tz_localize(None)).sample(frac=1, random_state=0))) == 60


@pytest.mark.parametrize(
    ("zone", "message"), [("oslo", "Did you mean 'Europe/Oslo'"), ("Mars", "no time zone"), ("Europe/Oslo", "skipped")]
)
def test_a_wrong_zone_is_refused(read, zone, message):
    with pytest.raises(jm.InputError, match=message):
        read(log_at(["2025-03-30 02:30"]), time_zone=zone)


@pytest.mark.parametrize(("epoch", "whose"), [(25569, "a spreadsheet's"), (719529, "MATLAB's")])
def test_day_numbers_are_named_and_read(read, epoch, whose):
    log = log_at(epoch + seconds(EVENING) / 86400)
    with pytest.raises(jm.InputError, match=f"{whose} day numbers.*--time-unit days"):
        read(log)
    assert read(log, time_unit="days").dt[1:].tolist() == [0.5] * 7
    autumn = log_at(epoch + seconds(local(AUTUMN)) / 86400)
    np.testing.assert_array_equal(read(autumn, time_unit="days", time_zone="Europe/Oslo").time, seconds(AUTUMN))
    assert len(read(log_at(epoch + 20000 + np.arange(50) / 100))) == 50  # seconds, from a quick sensor


def test_a_huge_gap_is_filled_only_at_its_ends(changed):
    with pytest.warns(jm.TrackingWarning, match="row 2: a gap of 1,699,999,999 s"):
        scans = jm.read_detections(log_at([0, 1, 1.7e9, 1.7e9 + 2]), changed("gps", period=1))
    assert scans.time.tolist() == [*range(1002), *range(1_700_000_000 - 1000, 1_700_000_003)]
    assert scans.looked[:, 0].all()


@pytest.mark.parametrize(
    ("zone", "hours"),
    [("GMT+2", 2), ("utc+2", 2), ("+2", 2), ("UTC -5", -5), ("UTC+5:30", 5.5), ("+530", 5.5), ("+10", 10), ("GMT", 0)],
)
def test_an_offset_has_its_everyday_meaning(read, zone, hours):
    assert read(log_at(EVENING), time_zone=zone).time[0] == seconds(EVENING)[0] - 3600 * hours


def test_a_zone_with_a_reversed_sign_is_never_offered(read):
    with pytest.raises(jm.InputError, match="Write it like"):
        read(log_at(EVENING), time_zone="MT+2")
