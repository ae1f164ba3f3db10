"""A model that reads `dt` gets the right intervals however the times are written, or else a message."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import pfcore
from pfcore import PfcoreError, PfcoreWarning
from pfcore.distributions import Normal
from pfcore.models.arguments import rows_of
from pfcore.records.python import as_record
from pfcore.records.settings import TableSettings
from pfcore.records.tables.reading import read_table

pytestmark = pytest.mark.filterwarnings("error::pfcore.errors.PfcoreWarning")


class Timed(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t, dt):
        return Normal(x, dt)

    def observation(self, x, t):
        return Normal(x, 1)


def read(text, uneven=True, **keys):
    return read_table(text.encode(), TableSettings.checked(keys), 1, uneven=uneven)


def table(header, times):
    times = times.split() if isinstance(times, str) else times
    return f"{header},y\n" + "".join(f"{time},{row * row}.5\n" for row, time in enumerate(times))


def intervals(header, times, **keys):
    found = read(table(header, times), **keys).times
    return np.diff(found) / np.timedelta64(1, "D") if found.dtype.kind == "M" else np.diff(found)


@pytest.mark.parametrize(
    ("header", "times", "first"),
    [
        ("week", "201951 201952 202001", "2019-12-16"),
        ("week", [202001 + k for k in range(10)], "2019-12-30"),
        ("epiweek", "202052 202053 202101", "2020-12-20"),
        ("week", "2014W52 2014W53 2015W01", "2014-12-21"),
        ("week", "2019-51 2019-52 2020-01", "2019-12-16"),
        ("week", "2020-01 2020-02 2020-03", "2019-12-30"),
        ("week", "2019.51 2019.52 2020.01", "2019-12-16"),
        ("when", "2020-W52 2020-W53 2021-W01", "2020-12-21"),
        ("week", ["W52 2019", "W1 2020", "W2 2020"], "2019-12-23"),
        ("YEAR,WEEK", "2017,51 2017,52 2018,1 2018,2", "2017-12-18"),
        ("REGION,YEAR,WEEK", "X,2014,52 X,2014,53 X,2015,1", "2014-12-21"),
        ("wk,year", "201952,2019 202001,2020 202002,2020 202003,2020 202004,2020", "2019-12-23"),
    ],
)
def test_weeks_are_seven_days_apart(header, times, first):
    for uneven in (True, False):
        found = read(table(header, times), uneven).times
        assert_array_equal(found, pd.date_range(first, periods=len(found), freq="7D"))


def test_weeks_that_the_two_calendars_space_differently():
    weeks = "2015,51 2015,52 2016,1 2016,2"  # ISO 8601 has a week 53 here, and the United States do not
    with pytest.warns(PfcoreWarning, match=r'"us_weeks", but "iso_weeks" fits.*records.date_format'):
        assert list(intervals("year,week", weeks)) == [7, 7, 7]
    assert list(intervals("year,week", weeks, date_format="us_weeks")) == [7, 7, 7]
    assert list(intervals("year,week", weeks, date_format="iso_weeks")) == [7, 14, 7]
    assert list(intervals("week", "2015-W51 2015-W52 2016-W01")) == [7, 14]
    assert list(intervals("week", "2019-50 2019-51 2020-01", date_format="%Y-%W")) == [7, 14]
    with pytest.raises(PfcoreError, match=r'line 3.*"2016W53" is no week of that year'):
        intervals("week", "2016W52 2016W53 2017W01")


def test_a_count_of_weeks_stays_a_number():
    assert list(intervals("year,week", "2017,1 2017,2 2017,4")) == [1, 2]
    assert list(intervals("year,week", "2017,52 2017,53 2018,54 2018,56")) == [1, 1, 2]


SPELLINGS = [
    ("time", "%Y%m%d%H%M%S"),
    ("time", "%Y%m%dT%H%M%SZ"),
    ("time", "%Y-%m-%d %H:%M:%S UTC"),
    ("time", "%d.%m.%Y %H:%M:%S GMT"),
    ("time", "%a %b %d %H:%M:%S UTC %Y"),
    ("time", '"%a, %d %b %Y %H:%M:%S +0000"'),
    ("time", "%m/%d/%Y %I:%M:%S %p UTC"),
    ("date", "%y%m%d%H%M%S"),
    ("date,time", "%Y%m%d,%H%M%S"),
    ("date,time", "%Y%m%d,%H:%M:%S"),
    ("date,time", "%Y-%m-%d,%H%M%S"),
    ("date,hhmmss", "%d/%m/%Y,%-H%M%S"),
    ("date,hour,minute,second", "%Y-%m-%d,%-H,%-M,%-S"),
    ("date,hour,min,sec", "%Y%m%d,%H,%M,%S"),
    ("date,time,sec", "%Y-%m-%d,%H:%M,%S"),
    ("year,month,day,hour,minute,second", "%Y,%m,%d,%H,%M,%S"),
    ("year,month,day,time", "%Y,%-m,%-d,%H:%M:%S"),
    ("YY,MM,DD,hh,mm,ss", "%y,%m,%d,%H,%M,%S"),
    ("year,doy,hour,minute,second", "%Y,%j,%H,%M,%S"),
    ("year,day,hhmmss", "%Y,%-j,%H%M%S"),
]


@pytest.mark.parametrize(("header", "form"), SPELLINGS)
def test_every_spelling_of_uneven_instants_gives_those_instants(header, form):
    rng = np.random.default_rng(0)
    for start, longest in (("2023-12-31 23:50", 400), ("2024-02-27 09:00", 200_000)):
        instants = pd.Timestamp(start) + pd.to_timedelta(rng.integers(1, longest, 12).cumsum(), "s")
        assert_array_equal(read(table(header, [each.strftime(form) for each in instants])).times, instants)


@pytest.mark.parametrize(
    ("header", "times", "minutes"),
    [
        ("hhmm", "950 955 1000 1020", [5, 5, 20]),
        ("Time (hhmmss)", "095930.5 100000.5 100130.5", [0.5, 1.5]),
        ("hour,minute", "9,50 9,55 10,0 10,20", [5, 5, 20]),
        ("date,hour", "2024-01-31,23 2024-01-31,24 2024-02-01,1", [60, 60]),
        ("date,hour", "2024-01-31,22.5 2024-01-31,23.25 2024-02-01,1", [45, 105]),
        ("date,time", "2024-01-31,2300 2024-01-31,2400 2024-02-01,100", [60, 60]),
        (
            "date,time,ms",
            "2024-01-31,10:00:00,0 2024-01-31,10:00:01,500 2024-01-31,10:00:06,0",
            [0.025, 0.075],
        ),
        ("date", "45294.5 45294.54167 45294.625", [60, 120]),
        ("time", "45294.5 45294.5416666667 45294.625", [60, 120]),
        ("date,time", ["2024-01-31, 23:00", "2024-02-01, 01:00", "2024-02-01, 01:30"], [120, 30]),
        ("date,year,month,hh", "2024-01-31,2024,1,23 2024-02-01,2024,2,1 2024-02-01,2024,2,2", [120, 60]),
        ("date", "2023365 2024001 2024003", [1440, 2880]),
        ("date", "240130 240131 240202", [1440, 2880]),
        ("date", "30012024 31012024 2022024", [1440, 2880]),
    ],
)
def test_packed_and_split_times(header, times, minutes):
    assert_allclose(1440 * intervals(header, times), minutes, rtol=1e-9)


@pytest.mark.parametrize(
    ("header", "times", "form", "days"),
    [
        ("time", "950 955 1000 1005", "%H%M", [5 / 1440] * 3),
        ("time", "9.50 9.55 10.00 10.05", "%H.%M", [5 / 1440] * 3),
        ("time", "1012 1047 1105 1158", "%H%M", np.array([35, 18, 53]) / 1440),
        ("time", "125 130 205", "%H%M", np.array([5, 35]) / 1440),
        ("t", "95958 95959 100000 100001", "%H%M%S", [1 / 86400] * 3),
        ("t", "201951 201952 202001 202002", "iso_weeks", [7] * 3),
        ("period", "202001 202002 202003", "%Y%m", [31, 29]),
        ("t", "1911 1912 2001 2002", "%y%m", [30, 31, 31]),
        ("t", "23364 23365 24001 24002", "%y%j", [1] * 3),
    ],
)
def test_numbers_that_may_be_packed_name_the_key_that_settles_it(header, times, form, days):
    with pytest.warns(PfcoreWarning, match="records.date_format"):
        intervals(header, times)
    assert_allclose(intervals(header, times, date_format=form), days, rtol=1e-9)
    assert_allclose(intervals(header, times, date_format="number"), np.diff(np.array(times.split(), float)))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", "0 10 25 40 55 110"),
        ("time", "100 200 350 400"),
        ("time", "900 1000 1100"),
        ("time (s)", "950 955 1000 1005"),
        ("year", "1950 1955 1958 2001 2010"),
        ("time", "1891.08 1891.17 1891.25 1891.33"),
        ("timestamp", "1700000000 1700000060 1700000180"),
        ("time", "0.5 1.25 2.0 4.75"),
    ],
)
def test_plain_numbers_stay_as_they_are(header, times):
    assert_array_equal(read(table(header, times)).times, np.array(times.split(), float))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y-%m-%d %H:%M:%S %Z"),
        ("time", "%Y-%m-%d %H:%M America/New_York"),
        ("time", "%Y-%m-%dT%H:%M:%S%z[America/New_York]"),
        ("time", "%d %b %Y %H:%M GMT%z"),
        ("datetime,tz_cd", "%Y-%m-%d %H:%M,%Z"),
        ("date,time", "%Y-%m-%d,%I:%M %p %Z"),
    ],
)
def test_zones_across_a_change_of_the_clocks(header, form):
    instants = pd.date_range("2023-11-05", periods=5, freq="h", tz="America/New_York")
    assert_array_equal(read(table(header, instants.strftime(form))).times, instants.tz_convert(None))


def test_zones_that_are_unknown_or_ambiguous():
    with pytest.raises(PfcoreError, match='time zone "XYZ" is unknown'):
        intervals("time", ["2024-01-01 10:00 XYZ", "2024-01-01 11:00 XYZ"])
    with pytest.warns(PfcoreWarning, match='"IST" names several time zones'):
        assert list(intervals("time", ["2024-01-01 10:00 IST", "2024-01-02 10:00 IST"])) == [1]
    with pytest.raises(PfcoreError, match="span of time"):
        intervals("time", [f"2024-01-01 0{hour}:00-0{hour + 1}:00" for hour in range(4)])


def test_serial_numbers_are_dates_and_so_may_the_start_be(desk):
    desk.write("y.csv", table("Date", "45294 45295 45300"))
    for start in (45290, "2023-12-30"):
        records = {"files": str(desk.folder / "y.csv"), "start": start}
        record = desk.mapping(model=Timed, records=records).records.sample
        assert (record.start, list(record.times)) == (19721, [19725, 19726, 19731])


def test_a_short_name_is_no_part_of_the_time_if_it_is_all_that_was_measured():
    assert list(read("time,ms\n10:00:00,31\n10:00:01,28\n10:00:02,45\n").observations[:, 0]) == [31, 28, 45]


def test_months_and_days_need_their_year():
    with pytest.raises(PfcoreError, match="no date without a year"):
        intervals("month,day", "1,5 1,9 2,12 2,20")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data())
def test_any_parts_of_times_give_a_record_or_a_message(data):
    names = ["date", "time", "year", "month", "day", "week", "hour", "minute", "mm", "sec", "hhmm", "tz"]
    cells = ["0", "1", "5", "24", "53", "0930", "2024", "202401", "20240131", "45294", "9.55", "10:00"]
    cells += ["2024-01-31", "2020W53", "EST", "NA", "Jan", "-1", "1e30"]
    header = data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=5, unique=True))
    row = st.lists(st.sampled_from(cells), min_size=len(header), max_size=len(header)).map(",".join)
    text = table(",".join(header), data.draw(st.lists(row, min_size=1, max_size=3)))
    with warnings.catch_warnings(action="ignore", category=PfcoreWarning):
        try:
            times = read(text).times
        except PfcoreError as error:
            assert "\n" not in str(error)
        else:
            assert times is None or (np.diff(times).astype(float) > 0).all()


def test_times_that_were_passed_over_are_named():
    with pytest.warns(PfcoreWarning, match="records.time_column to 1"):
        read("0.5,7\n1.25,3\n4,8\n4.5,1\n", columns=[2])
    logger = table("date,millis", [f"2024-01-01,{millis}" for millis in (1003, 2010, 2998, 4021)])
    with pytest.raises(PfcoreError, match=r'set records.time_column to "millis"'):
        read(logger)
    assert list(read(logger, time_column="millis").times) == [1003, 2010, 2998, 4021]


@pytest.mark.parametrize(
    "below", ["Station B\nt,y\n1,7\n2,8\n", "Table 2, revised\n\nt,a,y\n1,0,7\n2,0,8\n", "t,y\n1,7\n2,8\n"]
)
@pytest.mark.parametrize("empty", ["\n", ",\n", "\n\n"])
def test_a_second_table_is_called_one(below, empty):
    text = table("t", "1 2 3") + empty + below
    with pytest.raises(PfcoreError, match=r"begins a second table; set records\.header_line"):
        read(text)
    with pytest.warns(PfcoreWarning, match="second table, which is not read"):
        assert list(read(text, header_line=1).observations[:, 0]) == [0.5, 1.5, 4.5]
    assert list(read(text, header_line=text.count("\n") - 2).observations[:, 0]) == [7, 8]


@pytest.mark.parametrize(
    "described",
    [
        {"times": pd.Series([201951, 201952, 202001], name="week")},
        {"times": ["2014W52", "2014W53", "2015W01"]},
        {"times": [f"2023-11-{day} 00:00:00 UTC" for day in (12, 19, 26)], "start": "2023-11-05 00:00 UTC"},
        {"covariates": pd.DataFrame({"a": [1, 2, 3]}, pd.Index([202001, 202002, 202003], name="week"))},
    ],
)
def test_python_reads_the_same_spellings(described):
    assert list(rows_of(Timed(), as_record(Timed(), [1, 2, 3], **described)).dt) == [7, 7, 7]


@pytest.mark.parametrize("times", [[201951, 201952, 202001], [20240130, 20240131, 20240201]])
def test_a_bare_list_is_taken_as_it_is_with_a_warning_if_it_looks_like_dates(times):
    with pytest.warns(PfcoreWarning, match="taken as plain numbers"):
        assert list(as_record(Timed(), [1, 2, 3], times=times).times) == times


def matched(y, covariate):
    return list(as_record(Timed(), y, covariates={"a": covariate}).covariates["a"])


def test_covariates_are_matched_by_label_or_with_a_warning():
    y = pd.Series([1, 0, 2, -1], [1, 2, 3, 4])
    assert matched(y, pd.Series([0, 10, 20, 30, 40])) == [10, 20, 30, 40]
    assert_array_equal(matched(y, pd.Series([30, 10], [3, 1])), [10, nan, 30, nan])
    shifted = pd.Series([0, 10, 20, 30])
    for pair in (
        (y, shifted),
        (y, shifted.rename_axis("day").set_axis(pd.Index([2, 3, 4, 5], name="day"))),
        (y.rename_axis("time").to_xarray(), shifted.rename_axis("time").to_xarray()),
    ):
        with pytest.warns(PfcoreWarning, match="matched by position to observations labelled 1 to 4"):
            assert matched(*pair) == [0, 10, 20, 30]
    assert matched(y, shifted.to_numpy()) == [0, 10, 20, 30]
    assert matched(y.set_axis(pd.date_range("2024-01-01", periods=4)), shifted) == [0, 10, 20, 30]


@pytest.mark.parametrize("frequency", ["D", "h"])
def test_covariates_are_matched_by_instant_or_by_the_local_clock(desk, frequency):
    aware = pd.date_range("2023-10-29", periods=5, freq=frequency, tz="Europe/Berlin")
    others = [aware.tz_convert("Asia/Tokyo"), aware.tz_localize(None), aware.tz_convert(None)]
    for record, covariate in [*((aware, other) for other in others), (others[2], aware)]:
        y, a = pd.Series([1, 0, 2, -1, 3], record, name="y"), pd.Series(range(5), covariate, name="a")
        assert matched(y, a) == [0, 1, 2, 3, 4]
        for series in (y, a):
            desk.write(f"{series.name}.csv", series.rename_axis("time").to_csv())
        records = {"files": str(desk.folder / "y.csv"), "covariates": {"a": str(desk.folder / "a.csv")}}
        if covariate.is_unique:  # a file's times must rise
            sample = desk.mapping(model=Timed, records=records).records.sample
            assert list(sample.covariates["a"]) == [0, 1, 2, 3, 4]


def test_a_covariate_that_fits_both_as_local_time_and_as_utc_warns():
    hours = pd.date_range("2024-01-01", periods=24, freq="h")
    with pytest.warns(PfcoreWarning, match="only one has dates with a time zone"):
        assert matched(pd.Series([1, 0], hours[10:12].tz_localize("CET")), pd.Series(range(24), hours)) == [
            10,
            11,
        ]


@pytest.mark.parametrize("rounded", [lambda t: t.round(11), lambda t: t.round(4), np.float32])
def test_covariates_at_rounded_times_are_matched(rounded):
    times = 1891 + np.arange(30) / 12
    assert matched(pd.Series(1.0, times[5:20]), pd.Series(range(30), rounded(times))) == list(range(5, 20))
    with pytest.raises(PfcoreError, match="none of the record's times"):
        matched(pd.Series(1.0, times), pd.Series(range(30), times + 1 / 100))


class Stepped(pfcore.Model):
    max_dt: float = 1.0

    def initial(self):
        return Normal(0, 1)

    def step(self, x, t, dt, rng):
        return x + dt * rng.normal()

    def observation(self, x, t):
        return Normal(x, 1)


def test_an_extra_substep_is_never_taken_in_silence():
    def substeps(times, max_dt):
        model = Stepped(max_dt=max_dt)
        return list(rows_of(model, as_record(model, np.zeros(len(times)), times=times)).substeps)

    assert substeps(np.float32([0.1, 0.2, 0.3, 0.4]), 0.1) == [1] * 4
    assert substeps([1, 2, 3], 0.33) == [4] * 3
    assert substeps([1, 2.05, 3.6], 1) == [2] * 3
    for times, max_dt in (
        (pd.date_range("2023-10-27", periods=5, tz="Europe/Berlin"), 1),
        (np.float32(1950 + np.arange(9) / 52), 1 / 52),
        (np.float32([0.1, 0.2, 0.3, 0.4]).tolist(), 0.1),
    ):
        with pytest.warns(PfcoreWarning, match="just above a multiple of max_dt"):
            substeps(times, max_dt)


def test_masked_values_are_missing_at_any_depth():
    rows = np.ma.array([[1, 2], [99, 1], [2, 99]], mask=[[0, 0], [1, 0], [0, 1]])
    model = pfcore.models.LinearGaussian(dimension=2)
    for y in (list(rows), tuple(rows), [list(row) for row in rows], rows):
        assert float(pfcore.exact_filter(model, y).log_predictive.sum()) == pytest.approx(-6.990778, abs=1e-6)
    with pytest.raises(PfcoreError, match="time of row 2 is missing"):
        as_record(Timed(), [1, 2, 3], times=rows[:, 0])
