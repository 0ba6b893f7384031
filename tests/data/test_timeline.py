import datetime as dt
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from gnaredge._data.timeline import regularize
from gnaredge._storage.timeline import describe_timeline, rebuild_timeline
from gnaredge.errors import DataError, DataWarning, InputTypeError, LimitError, StorageError


def dates(start, freq, **options):
    return pd.date_range(start, periods=40, freq=freq, name="when", **options)


def on_day(day):
    months = pd.period_range("2019-01", periods=40, freq="M")
    return pd.DatetimeIndex([dt.date(m.year, m.month, min(day, m.days_in_month)) for m in months])


STYLES = {
    "range": (pd.RangeIndex(40), None),
    "years": (pd.Index(np.arange(1980, 2020), name="year"), None),
    "census": (pd.Index(np.arange(1800, 2000, 5)), None),
    "months": (pd.period_range("2019-01", periods=40, freq="M"), 12),
    "fiscal quarters": (pd.period_range("2019Q1", periods=40, freq="Q-MAR"), 4),
    "month starts": (dates("2019-01", "MS"), 12),
    "month ends": (dates("2019-01", "ME", unit="s"), 12),
    "15th": (on_day(15), 12),
    "30th": (on_day(30), 12),
    "business month ends": (dates("2019-01", "BME"), 12),
    "business month starts": (dates("2019-01", "BMS"), 12),
    "third fridays": (dates("2019-01", "WOM-3FRI"), 12),
    "half months": (dates("2019-01", "SMS"), 24),
    "quarter starts": (dates("2019-01", "QS"), 4),
    "quarter ends": (dates("2019-01", "QE"), 4),
    "year ends": (dates("1970", "YE"), None),
    "weeks": (dates("2019-01", "W-WED"), 52),
    "four weeks": (dates("2019-01", "4W"), 13),
    "days": (dates("2019-01", "D"), 7),
    "business days": (dates("2019-01", "B"), 5),
    "sunday to thursday": (dates("2019-01", pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu")), 5),
    "hours": (dates("2019-01", "h"), 24),
    "quarter hours": (dates("2019-01", "15min"), 96),
    "hours over dst": (dates("2019-10-26 12:00", "h", tz="Europe/London"), 24),
    "days over dst": (dates("2019-03-10", "D", tz="Europe/London"), 7),
    "local six hours": (dates("2019-03-28", "6h").tz_localize("Europe/London"), 4),
    "fixed offset": (dates("2019-01", "MS", tz=dt.timezone(dt.timedelta(hours=5.5))), 12),
}
every_style = pytest.mark.parametrize("full", [v[0] for v in STYLES.values()], ids=list(STYLES))


def bare(index):
    return pd.DatetimeIndex(index, freq=None) if isinstance(index, pd.DatetimeIndex) else index


def assert_same(found, expected):
    assert list(found) == list(expected)
    assert (found.dtype, found.name) == (expected.dtype, expected.name)


@every_style
@pytest.mark.parametrize("prepare", [bare, lambda index: index], ids=["inferred", "stated"])
def test_the_future_continues_in_the_same_style(full, prepare):
    timeline, positions = regularize(prepare(full[:26]))
    assert positions is None
    assert_same(timeline.index, full[:26])
    assert_same(timeline.future(14), full[26:])
    assert_same(timeline.head(1).future(39), full[1:])


@pytest.mark.parametrize(("full", "season"), STYLES.values(), ids=list(STYLES))
def test_season_is_the_natural_cycle(full, season):
    assert regularize(bare(full))[0].season == season


@every_style
def test_rows_are_sorted_and_a_gap_is_a_missing_period(full):
    rows = np.random.default_rng(0).permutation(np.delete(np.arange(40), 7))
    with pytest.warns(DataWarning, match="skips 1 period,"):
        timeline, positions = regularize(full[rows])
    assert_same(timeline.index, full)
    assert list(positions) == list(rows)


@every_style
def test_labels_are_located_within_and_past_the_end(full):
    timeline = regularize(bare(full[:26]))[0]
    assert [timeline.locate(full[i]) for i in (0, 25, 26, 39)] == [0, 25, 26, 39]


@every_style
def test_one_new_label_extends_and_a_gap_warns(full):
    timeline = regularize(bare(full[:26]))[0]
    longer, positions = timeline.extended(full[26:27])
    assert_same(longer.index, full[:27])
    assert list(positions) == [26]
    with pytest.warns(DataWarning, match="skips 2 periods"):
        assert list(timeline.extended(full[[29, 27]])[1]) == [29, 27]
    with pytest.raises(DataError, match="must come after"):
        timeline.extended(full[25:27])


HOLIDAYS = dates("2019-12-02", pd.offsets.CDay(holidays=["2019-12-25", "2020-01-20"]))
STATED = [HOLIDAYS, dates("2019", "bh"), bare(dates("2019", "bh"))]


@pytest.mark.parametrize("full", [v[0] for v in STYLES.values()] + STATED)
def test_json_and_pickle_keep_everything(full):
    timeline = regularize(full[:26])[0]
    for copy in (
        rebuild_timeline(json.loads(json.dumps(describe_timeline(timeline)))),
        pickle.loads(pickle.dumps(timeline)),
    ):
        assert_same(copy.index, full[:26])
        assert_same(copy.future(14), full[26:])


def test_a_damaged_record_is_a_storage_error():
    with pytest.raises(StorageError, match="damaged"):
        rebuild_timeline({"kind": "datetime"})


def test_a_holiday_is_a_gap_unless_the_frequency_knows_it():
    assert regularize(HOLIDAYS)[1] is None
    with pytest.warns(DataWarning, match="2019-12-25, 2020-01-20"):
        assert regularize(bare(HOLIDAYS))[0].season == 5


def test_days_pass_a_midnight_that_the_clocks_skip():
    days = dates("2018-10-20", "D").tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    assert_same(regularize(days[:16])[0].future(24), days[16:])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", None])
def test_text_and_date_objects_become_dates(form):
    full = dates("2019-01", "MS")
    labels = pd.Index(full.date) if form is None else full.strftime(form)
    assert list(regularize(labels)[0].index) == list(full)


def test_text_months_and_quarters_become_periods():
    assert str(regularize(pd.Index(["2020-11", "2020-12"]))[0].future(1)[0]) == "2021-01"
    assert str(regularize(pd.Index(["2020 Q3", "2020 Q4"]))[0].future(1)[0]) == "2021Q1"
    assert str(regularize(pd.Index(["19Q3", "19-Q4"]))[0].future(1)[0]) == "2020Q1"


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (pd.Index(["01/01/2020", "01/02/2020", "01/03/2020"]), "1 February 2020 or 2 January"),
        (pd.Index(["2020-01", "soon"]), "'soon' is not a date"),
        (pd.to_datetime(["2020-01-01", "2020-02-01", "2020-02-01"]), "repeats 2020-02-01"),
        (pd.to_datetime(["2020-01-01", None]), "at row 1"),
        (pd.PeriodIndex([None], freq="M"), "at row 0"),
        (pd.to_datetime(["2020-01-01", "2020-01-09", "2020-01-22", "2020-02-02"]), "resample"),
        (dates("2019", "D").append(pd.to_datetime(["2091-01-01"])), "2091-01-01 lies far"),
        (dates("2019", "s").append(pd.to_datetime(["1919-01-01"])), "1919-01-01 lies far"),
        (pd.Index([2001, 2002, 2003, 20004]), "20004 lies far"),
        (pd.Index([]), "no rows"),
    ],
)
def test_bad_labels_are_refused_by_name(labels, message):
    with pytest.raises(DataError, match=message):
        regularize(labels)


@pytest.mark.parametrize("labels", [[0.5, 1.5], [True, False], [(1, 2), (1, 3)], [1, "a"]])
def test_labels_that_are_not_times_are_refused(labels):
    with pytest.raises(InputTypeError):
        regularize(pd.Index(labels))


@pytest.mark.parametrize("style", ["months", "month ends", "15th"])
@pytest.mark.parametrize("key", ["2023-02", "Feb 2023", pd.Period("2023-02")])
def test_a_month_names_its_label(style, key):
    assert regularize(STYLES[style][0])[0].locate(key) == 49


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        ("2018-12", DataError, "before the first"),
        ("2019-03-01", DataError, "between 2019-02-28 and 2019-03-31"),
        ("2020", DataError, "covers 12 periods"),
        ("01/02/2020", DataError, "year first"),
        ("soon", DataError, "not a date"),
        (3.5, InputTypeError, "3.5"),
    ],
)
def test_a_key_that_names_no_one_period_is_refused(key, error, message):
    with pytest.raises(error, match=message):
        regularize(dates("2019", "ME"))[0].locate(key)


def test_new_labels_off_the_grid_or_far_away_are_refused():
    timeline = regularize(dates("2019", "MS"))[0]
    with pytest.raises(DataError, match="2022-05-02 does not continue"):
        timeline.extended(pd.to_datetime(["2022-05-02"]))
    with pytest.raises(DataError, match="2202-05-01 lies far"):
        timeline.extended(pd.to_datetime(["2202-05-01"]))
    with pytest.raises(DataError, match="indexed by int64"):
        timeline.extended(pd.RangeIndex(2))
    with pytest.raises(LimitError):
        regularize(dates("2019", "s"))[0].locate("2200-01-01")


@pytest.mark.parametrize(
    ("style", "first", "last"),
    [
        ("months", "2019-01-01", "2019-01-31"),
        ("15th", "2019-01-01", "2019-01-31"),
        ("business month ends", "2019-01-01", "2019-01-31"),
        ("quarter starts", "2019-01-01", "2019-03-31"),
        ("quarter ends", "2019-01-01", "2019-03-31"),
        ("year ends", "1970-01-01", "1970-12-31"),
        ("weeks", "2018-12-27", "2019-01-02"),
        ("days", "2019-01-01", "2019-01-01"),
        ("business days", "2019-01-01", "2019-01-01"),
        ("hours", "2019-01-01", "2019-01-01"),
    ],
)
def test_spans_are_the_calendar_days_of_a_period(style, first, last):
    timeline = regularize(STYLES[style][0])[0]
    starts, ends = timeline.spans(timeline.index)
    assert (str(starts[0]), str(ends[0])) == (first, last)


def test_numbered_periods_have_no_spans():
    with pytest.raises(DataError, match="plain numbers"):
        regularize(pd.RangeIndex(3))[0].spans(pd.RangeIndex(3))
