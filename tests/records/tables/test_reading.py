"""A table gives the clean file's numbers, or a message with the line and the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from pfcore import PfcoreError
from pfcore.records.settings import TableSettings
from pfcore.records.tables.reading import read_table

CLEAN = "year,flow\n1871,1120.5\n1872,-0.25\n1873,963\n1874,1210.75\n"
FLOW = [1120.5, -0.25, 963, 1210.75]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, channels=1, **settings):
    data = content if isinstance(content, bytes) else content.encode()
    record = read_table(data, TableSettings.checked(settings), channels)[0]
    return record[:, 0] if channels == 1 else record


def refusal(content, channels=1, **settings):
    with pytest.raises(PfcoreError) as caught:
        read(content, channels, **settings)
    return str(caught.value)


def timed(name, times):
    return f"{name},y\n" + "".join(f"{time},{row * row}.5\n" for row, time in enumerate(times))


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Abfluß bei Assuan in m³\n" + GERMAN).encode("cp1252"),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "csv module on Windows": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1120", "1.120").replace("1210", "1.210"),
    "quoted thousands": CLEAN.replace("1120.5", '"1,120.5"'),
    "Excel's hint": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "titles": "The Nile at Aswan\nSource: Cobb, 1978\n\n" + CLEAN,
    "padded title": "The Nile at Aswan,\n,\n" + CLEAN,
    "comments": "# from the gauge\n" + CLEAN.replace("1873", "# a new gauge\n1873"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "rows of delimiters": CLEAN + ",\n,\n",
    "spaces and case": CLEAN.replace("year,flow", " Year , FLOW ").replace(",", ", "),
    "unit in the name": CLEAN.replace("flow", "Flow (m3)"),
    "row of units": CLEAN.replace("flow", "flow\na,m3"),
    "dashes for units": CLEAN.replace("flow", "flow\n-,-"),
    "a dash and a unit": CLEAN.replace("flow", "flow\n-,m3"),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "exponent": CLEAN.replace("963", "9.63E+02"),
    "pandas index": pd.DataFrame({"flow": FLOW}).to_csv(),
    "R row names": '"","flow"\n' + "".join(f'"{row}",{value}\n' for row, value in enumerate(FLOW, 1)),
    "numpy header": "# flow\n" + "".join(f"{value:.18e}\n" for value in FLOW),
    "one column, decimal commas": "flow\n1120,5\n-0,25\n963\n1210,75\n",
    "notes": 'year,flow,note\n1871,1120.5,"wet,\nlate"\n1872,-0.25,\n1873,963,dry\n1874,1210.75,\n',
}


@pytest.mark.parametrize("columns", [None, ["flow"]], ids=["found", "named"])
@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_clean_numbers(form, columns):
    assert_array_equal(read(SAVED[form], columns=columns), FLOW)


@pytest.mark.parametrize(("name", "page"), [("Größe", "cp1252"), ("Расход", "cp1251"), ("流量", "cp936")])
def test_a_column_is_found_by_its_name_in_a_code_page(name, page):
    assert_array_equal(read(f"other;{name}\n7;1,5\n2;2,5\n".encode(page), columns=[name]), [1.5, 2.5])


def test_without_a_header_the_first_row_is_data():
    assert_array_equal(read("1.5\n2.5\n4\n"), [1.5, 2.5, 4])
    assert_array_equal(read("NA\n2.5\n4\n"), [nan, 2.5, 4])
    assert_array_equal(read("7,1.5\n2,2.5\n", columns=[2]), [1.5, 2.5])


def test_channels_are_in_the_order_of_their_names():
    assert_array_equal(read("a,b\n1.5,2\n7,\n", 2, columns=["b", "a"]), [[2, 1.5], [nan, 7]])
    assert_array_equal(read("y2,x,y1\n1.5,0,2\n7,3,\n", 2), [[2, 1.5], [nan, 7]])


@pytest.mark.parametrize("mark", ["", "NA", "nan", "N/A", "#N/A", "null", "-", " "])
@pytest.mark.parametrize("row", range(4))
def test_a_missing_observation_keeps_its_step(mark, row):
    lines = CLEAN.split()
    lines[row + 1] = f"{1871 + row},{mark}"
    assert_array_equal(read("\n".join(lines)), np.where(np.arange(4) == row, nan, FLOW))


def test_missing_steps_in_a_table_without_times():
    assert_array_equal(read("y\nNA\n1.5\nNA\nNA\n2\nNA\n"), [nan, 1.5, nan, nan, 2, nan])
    assert_array_equal(read(pd.DataFrame({"y": [nan, 1.5, nan]}).to_csv(index=False)), [nan, 1.5, nan])
    assert_array_equal(read("a,b\n,\n1.5,2\n,\n7,3\n", 2), [[nan, nan], [1.5, 2], [nan, nan], [7, 3]])
    assert_array_equal(read("y\n1.5\n-999.0\n?\n", missing=[-999, "?"]), [1.5, nan, nan])


DOUBTFUL = [
    ("y\n1.5\n\n2\n", "line 3: is empty", {"blank_lines": "missing"}, [1.5, nan, 2]),
    ("y\n1.5\n\n2\n", "records.blank_lines", {"blank_lines": "skip"}, [1.5, 2]),
    ("y\n-\n1.5\n2\n", "line 2: the dashes may be units", {"missing": "-"}, [nan, 1.5, 2]),
    ("t;y\n1;1.120\n2;963\n", 'line 2, column "y": "1.120" may be', {"decimal": ","}, [1120, 963]),
    ('t,y\n1,"1,120"\n2,963\n', "may be 1120 or 1.12", {"decimal": "."}, [1120, 963]),
    ("a,b\n1.5,7\n4,2\n", '2 column(s) of observations ("a", "b")', {"columns": "b"}, [7, 2]),
    ("y,y\n1.5,7\n4,2\n", "2 column(s)", {"columns": 2}, [7, 2]),
    ("0\n1.5\n2.5\n", 'line 1: "0" may be the header', {"header_line": 1}, [1.5, 2.5]),
    (timed("year", [1, 2, 5]), "a gap of 2 step(s)", {"gaps": "missing"}, [0.5, 1.5, nan, nan, 4.5]),
    (timed("year", [1, 2, 5]), 'line 4, column "year"', {"gaps": "ignore"}, [0.5, 1.5, 4.5]),
    (timed("year", [1, 3, 2]), "out of order", {"time_column": False}, [0.5, 1.5, 4.5]),
]


@pytest.mark.parametrize(("text", "message", "setting", "expected"), DOUBTFUL)
def test_a_doubtful_table_is_refused_until_a_setting_decides(text, message, setting, expected):
    assert message in refusal(text)
    assert_array_equal(read(text, **setting), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("963", "about 963"), 'line 4, column "flow": "about 963" is not a number'),
        (CLEAN.replace("1120.5", "#DIV/0!"), 'line 2, column "flow": "#DIV/0!" is not a number'),
        (CLEAN.replace("963", "inf"), 'line 4, column "flow": "inf" is not finite'),
        (CLEAN.replace("963", "9_63"), '"9_63" is not a number'),
        (CLEAN.replace("963", "963,5"), "line 4: has 3 cells"),
        (CLEAN.replace(",963", ""), 'line 4, column "flow": the row ends before'),
        (CLEAN.replace("963", '"963'), "line 4: a quote"),
        (CLEAN.replace("963", "963\0"), "line 4: holds a zero byte"),
        (GERMAN.replace("963", "96.3"), 'line 4, column "flow": "96.3" does not have the decimal mark'),
        (CLEAN + "Total,3294\n", 'line 6, column "year": "Total" begins a row of totals'),
        (CLEAN.replace("1873", "1872"), 'line 4, column "year": "1872" follows "1872": the time is repeated'),
        (CLEAN.replace("1873", ""), 'line 4, column "year": the time is missing'),
        ("year,flow\n1871,\n1872,NA\n", "every observation is missing"),
        ("year,flow\n", "no rows of data"),
        ("", "no rows of data"),
        (b"PK\x03\x04....", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "is not valid utf-16"),
    ],
)
def test_a_faulty_table_is_refused_with_line_and_cause(content, message):
    assert message in refusal(content)


@pytest.mark.parametrize("mark", ["#DIV/0!", "?", "n.d."])
def test_a_first_row_without_numbers_is_not_taken_for_units(mark):
    assert f'line 2, column "a": "{mark}" is not a number' in refusal(f"a,b\n{mark},{mark}\n1.5,2\n7,3\n", 2)


def test_an_unknown_column_names_the_nearest():
    assert 'has no column "flwo" (records.columns); did you mean "flow"?' in refusal(CLEAN, columns="flwo")


def dates(start, frequency, form, **options):
    return list(pd.date_range(start, periods=16, freq=frequency, **options).strftime(form))


TIMES = {
    "years": ("Year", list(range(1990, 2006))),
    "decades": ("census", list(range(1790, 1950, 10))),
    "an unknown name": ("sek", [round(0.1 * step, 1) for step in range(16)]),
    "rounded": ("t", [f"{step / 3:.2f}" for step in range(16)]),
    "ISO days": ("date", dates("2024-02-20", "D", "%Y-%m-%d")),
    "day first": ("Datum", dates("2024-02-20", "D", "%d.%m.%Y")),
    "month first": ("when", dates("2024-02-20", "D", "%m/%d/%Y")),
    "compact days": ("date", dates("2024-02-20", "D", "%Y%m%d")),
    "named months": ("date", dates("2023-06-01", "MS", "%b-%y")),
    "month starts": ("date", dates("2023-06-01", "MS", "%d %b %Y")),
    "month ends": ("date", dates("2023-06-30", "ME", "%Y-%m-%d")),
    "weeks": ("week", dates("2020-11-02", "7D", "%G-W%V")),
    "quarters": ("period", [str(each) for each in pd.period_range("2001Q1", periods=16, freq="Q")]),
    "hours": ("timestamp", dates("2024-02-29 18:00", "h", "%Y-%m-%dT%H:%M:%S")),
    "summer time": ("time", dates("2024-03-25", "D", "%Y-%m-%d %H:%M%z", tz="Europe/Berlin")),
    "year and month": ("year,month", dates("2023-06-01", "MS", "%Y,%m")),
    "date and clock": ("date,time", dates("2024-02-29 18:00", "h", "%Y-%m-%d,%H:%M")),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_gap_or_disorder_in_time_is_never_passed_over(kind):
    whole = timed(*TIMES[kind]).splitlines(keepends=True)
    values = np.arange(16) ** 2 + 0.5
    assert_array_equal(read("".join(whole)), values)

    gapped = "".join(whole[:9] + whole[10:])
    assert "line 10" in (message := refusal(gapped, columns="y")) and "a gap of 1 step" in message
    assert_array_equal(read(gapped, gaps="missing"), np.where(np.arange(16) == 8, nan, values))

    swapped = "".join([*whole[:9], whole[10], whole[9], *whole[11:]])
    for gaps in ("refuse", "missing", "ignore"):
        assert "out of order" in refusal(swapped, columns="y", gaps=gaps)
    assert "out of order" in refusal("".join(whole[:1] + whole[:0:-1]), columns="y")


def test_of_two_readings_of_dates_the_one_without_gaps_is_taken():
    for form in ("%m/%d/%Y", "%d/%m/%Y"):
        assert len(read(timed("date", dates("2023-06-01", "MS", form)), gaps="missing")) == 16


def test_dates_that_read_two_ways_need_their_format():
    text = timed("date", ["01/01/2024", "01/02/2024", "02/02/2024"])
    assert "records.date_format" in refusal(text, gaps="missing")
    assert_array_equal(
        np.isfinite(read(text, gaps="missing", date_format="%d/%m/%Y")).nonzero()[0], [0, 31, 32]
    )


@pytest.mark.parametrize("name", ["days", "Seconds", "time_s", "id"])
def test_uneven_times_are_refused(name):
    assert "unevenly spaced" in refusal(timed(name, [0, 3, 4, 9, 11, 20]), columns="y")


def test_a_measurement_is_not_taken_for_a_time():
    assert_array_equal(read("year,T\n1871,14.2\n1872,13.1\n1873,15\n1874,12.7\n"), [14.2, 13.1, 15, 12.7])
    assert_array_equal(read("t,y\n1,1\n2,2\n3,3\n4,4\n5,5\n6,6\n"), [1, 2, 3, 4, 5, 6])


@examples(max_examples=60)
@given(
    values=st.lists(st.floats(-1e12, 1e12) | st.just(nan), min_size=1, max_size=12),
    dialect=st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    mark=st.sampled_from(["", "NA"]),
)
def test_what_pandas_writes_comes_back_bit_for_bit(values, dialect, encoding, mark):
    values = [*values, 0.25]  # which shows the decimal mark
    frame = pd.DataFrame({"year": 1900 + np.arange(len(values)), "débit": values})
    text = frame.to_csv(index=False, sep=dialect[0], decimal=dialect[1], na_rep=mark)
    assert_array_equal(read(text.encode(encoding), columns="Débit"), values)


@examples(max_examples=200)
@given(
    st.lists(
        st.sampled_from([*',;\t\n\n\n "#-.:', "1", "25", "y", "date", "2024-01-02", "NA", "year"]),
        max_size=25,
    )
)
def test_any_text_gives_a_record_or_a_message(pieces):
    try:
        record = read("".join(pieces))
    except PfcoreError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(record).any()
