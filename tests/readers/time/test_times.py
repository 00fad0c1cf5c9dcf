from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fadecast.readers.recording import ReadReport
from fadecast.readers.time.clock import DatedClock, ElapsedClock
from fadecast.samples import DEFAULT_START_S
from support.exports import START_S, US, export_text, read, read_with_report, short_test, stamp, write

OSLO = ZoneInfo("Europe/Oslo")


@pytest.fixture
def table(tmp_path):
    def make(**columns):
        headings = ",".join(columns).replace("elapsed", "Test time (s)")
        rows = (",".join(f'"{value}"' for value in row) + ",1,3.3\n" for row in zip(*columns.values(), strict=True))
        return write(tmp_path / "a.csv", f"{headings},I/A,U/V\n" + "".join(rows))

    return make


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-05-21T23:50:00Z",
        "2024-05-22T01:50:00+02:00",
        "2024/5/21 23:50:00.000",
        "21/05/2024 23:50:00",
        "5/21/24 11:50:00 PM",
        "21.05.2024 23:50",
        "21-May-24 11:50:00 pm",
        "Tuesday, May 21st, 2024 at 23:50:00",
        "21 Mai 2024 23:50:00",
        "2024年5月21日 下午11:50:00",
        "45433.9930555556",
        "1716335400",
        "1716335400000",
        "17163354000000000",
    ],
)
def test_dates_are_read_in_each_spelling(table, spelling):
    assert read(table(date=[spelling])).time_s.tolist() == [START_S]


def test_date_and_time_may_be_two_columns(table):
    assert read(table(date=["2024-05-21"], time=["23:50:00"])).time_s.tolist() == [START_S]


@pytest.mark.parametrize("pattern", [US, "%d/%m/%Y %H:%M:%S"])
def test_midnight_shows_which_number_is_the_day(table, pattern):
    time_s = datetime(2024, 5, 3, 23, 59, tzinfo=UTC).timestamp() + np.arange(0, 120, 30)
    assert read(table(date=[stamp(t, pattern) for t in time_s])).time_s.tolist() == time_s.tolist()


def test_a_cyclers_habit_settles_day_and_month_with_a_note_unless_the_user_does(tmp_path):
    third_of_may_s = datetime(2024, 5, 3, tzinfo=UTC).timestamp()
    path = write(tmp_path / "a.csv", export_text("Arbin", short_test(start_s=third_of_may_s)))
    samples, report = read_with_report(path)
    assert samples.time_s[0] == third_of_may_s
    assert "assumed: dates are month first, as Arbin writes them (--date-order)" in report.lines()
    assert stamp(read(path, date_order="dmy").time_s[0], "%d %B") == "05 March"


@pytest.mark.parametrize("day", [(2024, 3, 30), (2024, 10, 26)])
@pytest.mark.parametrize("zone", [OSLO, None])
@pytest.mark.parametrize("has_elapsed", [True, False])
def test_daylight_saving_neither_folds_nor_tears_time(table, day, zone, has_elapsed):
    start = datetime(*day, 22, tzinfo=OSLO)
    time_s = start.timestamp() + np.arange(0, 8 * 3600, 70)
    columns = {"date": [stamp(t, zone=OSLO) for t in time_s]} | ({"elapsed": time_s - time_s[0]} if has_elapsed else {})
    ahead_s = 0 if zone else start.utcoffset().total_seconds()
    assert read(table(**columns), zone=zone).time_s.tolist() == (time_s + ahead_s).tolist()


def test_a_pause_stays_a_pause_even_of_exactly_an_hour(table):
    time_s = START_S + np.array([0, 10, 3620, 3630, 99_000])
    assert read(table(date=map(stamp, time_s), elapsed=range(0, 50, 10))).time_s.tolist() == time_s.tolist()


@pytest.mark.parametrize("wrong_by_s", [[0, 0, -200, -200, -200], [0, 0, -START_S, 0, 0]])
def test_elapsed_time_carries_on_where_the_clock_was_set_back(table, wrong_by_s):
    time_s = START_S + np.arange(0, 50, 10)
    path = table(date=map(stamp, time_s + wrong_by_s), elapsed=time_s - START_S)
    assert read(path).time_s.tolist() == time_s.tolist()


def test_dates_without_seconds_take_them_from_elapsed_time(table):
    elapsed_s = np.arange(0, 600, 7.5)
    path = table(date=[stamp(START_S + 40 + e, "%Y-%m-%d %H:%M") for e in elapsed_s], elapsed=elapsed_s)
    assert read(path).time_s.tolist() == (START_S + elapsed_s).tolist()


def test_rows_within_one_second_keep_their_order(table):
    elapsed_s = np.arange(0, 60, 0.6).round(1)
    time_s = read(table(date=[stamp(START_S + 0.05 + e) for e in elapsed_s - 0.3], elapsed=elapsed_s)).time_s
    assert (np.diff(time_s) > 0).all()
    np.testing.assert_allclose(time_s, START_S - 0.25 + elapsed_s, rtol=0, atol=1.0)


def test_a_row_has_the_same_time_in_every_export_that_holds_it(table):
    elapsed_s = np.arange(200) * 10.013
    dates = [stamp(START_S + 0.4 + e * 1.001) for e in elapsed_s]  # the computer's clock drifts
    whole_s = read(table(date=dates, elapsed=elapsed_s)).time_s
    assert read(table(date=dates[77:], elapsed=elapsed_s[77:])).time_s.tolist() == whole_s[77:].tolist()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ([0, 100, 200, 0, 201, 300], [0, 100, 200, 200, 201, 300]),
        ([0, 100, 200, 10, 20, 30], [0, 100, 200, 210, 220, 230]),
        ([300, 200, 100, 0], [300, 200, 100, 0]),
    ],
    ids=["a stray zero", "a restart", "newest first"],
)
def test_elapsed_time_alone_counts_from_the_default_start(table, written, meant):
    assert (read(table(elapsed=written)).time_s - DEFAULT_START_S).tolist() == meant


STEPS_S = st.sampled_from([0, 0.01, 0.6, 1, 10, 59, 3600, 3610, -10, -3590, 90_000])


@given(st.lists(st.tuples(STEPS_S, STEPS_S), min_size=2, max_size=30), st.integers(1, 7), st.sampled_from([1, 60]))
def test_times_do_not_depend_on_where_blocks_end(steps_s, size, resolution_s):
    date_s, elapsed_s = np.cumsum(steps_s, axis=0).T
    date_s = (date_s + datetime(2024, 10, 27, tzinfo=UTC).timestamp()) // resolution_s * resolution_s

    def times(size):
        dated, undated = DatedClock(resolution_s, None, True), ElapsedClock(0.0, False)
        blocks = [slice(at, at + size) for at in range(0, len(date_s), size)]
        parts = [
            (dated.times(date_s[b], elapsed_s[b], ReadReport()), undated.times(elapsed_s[b], ReadReport()))
            for b in blocks
        ]
        return np.hstack(parts).tolist()

    assert times(size) == times(len(date_s))
