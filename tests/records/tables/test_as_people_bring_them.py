"""Footers, marks of missing values, workbooks, and times that a model reads."""

import datetime
import io

import numpy as np
import openpyxl
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from pfcore import PfcoreError
from pfcore.errors import PfcoreWarning
from pfcore.records.python import as_record
from pfcore.records.settings import TableSettings
from pfcore.records.tables.reading import read_table

pytestmark = pytest.mark.filterwarnings("error::pfcore.errors.PfcoreWarning")

CLEAN = "year,flow\n1871,1120.5\n1872,963\n1873,NA\n"
TABLES = [CLEAN, CLEAN.replace(",", ";").replace(".", ","), CLEAN.replace(",", "  "), "y\n1120.5\n963\nNA\n"]
FOOTERS = [
    "© 2024 Met Office, Exeter, UK",
    "Copyright (c) 1978, 1979, Biometrika Trust",
    "Source: Cobb, 1978",
    "Source: Cobb,",
    '\n"Data are provisional, and may be revised"\n1) Gauge moved upstream\nhttps://example.org/nile',
    "Reproduced by kind permission of the ministry, Cairo, 1978",
    "\nPacific Exchange Rate Service",
]


def read(content, channels=1, uneven=False, **settings):
    data = content if isinstance(content, bytes) else content.encode()
    return read_table(data, TableSettings.checked(settings), channels, uneven=uneven)


@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_is_passed_over(footer):
    for table in TABLES:
        assert_array_equal(read(table + footer).observations[:, 0], [1120.5, 963, nan])


@pytest.mark.parametrize("row", ["l874,1210", "1874,see the note", "1874", "not known,1210"])
def test_a_faulty_last_row_is_no_footer(row):
    with pytest.raises(PfcoreError, match="line 5"):
        read(f"{CLEAN}{row}\nSource: Cobb")


def test_a_last_row_with_a_wordy_label_is_no_footer():
    for label in ("Lake of the Woods", "End of pier"):
        for cell, value in (("2001", 2001), ("7", 7), ("", nan), ("NA", nan)):
            assert_array_equal(read(f"site,y\nA,1.5\n{label},{cell}\n").observations[:, 0], [1.5, value])


@pytest.mark.parametrize("mark", [-99.99, -999, 9999, -1, 0, 1e20, -32768])
def test_a_mark_of_missing_values_is_noticed(mark):
    values = 350 + np.sin(np.arange(60.0)).round(2)
    values[5:12] = mark
    text = "y\n" + "\n".join(map(str, values))
    with pytest.warns(PfcoreWarning, match=r"7 times.*records\.missing"):
        assert_array_equal(read(text).observations[:, 0], values)
    with pytest.warns(PfcoreWarning, match="7 times.*missing"):
        as_record(None, values)
    assert np.isnan(read(text, missing=[mark]).observations).sum() == 7


def test_ordinary_series_hold_no_marks():
    rng = np.random.default_rng(0)
    for _ in range(50):
        counts = rng.negative_binomial(0.5, 0.01, 50)
        for values in (counts, rng.standard_cauchy(50), rng.normal(0, 50, 50).round(), [1, 0, 2, -1]):
            assert_array_equal(as_record(None, values).observations[:, 0], values)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbooks():
    days = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
    rows = [["The Nile"], [], ["date", "flow"], *zip(days, [1.125, None, 963], strict=True), ["Source: Cobb"]]
    table = read(workbook(About=[["Measured at Aswan"]], Nile=rows))
    assert_array_equal(table.observations[:, 0], [1.125, nan, 963])
    assert_array_equal(table.times, np.array(days, "datetime64[D]"))
    both = workbook(Nile=rows, Rhine=[["y"], [5], [7]])
    assert list(read(both, sheet="rhine").observations[:, 0]) == [5, 7]
    for data, settings, message in (
        (both, {}, r"\(Nile, Rhine\); choose with records.sheet"),
        (both, {"sheet": "Rine"}, 'did you mean "Rhine"'),
        (both[:-99], {}, "damaged workbook"),
        (workbook(A=[["y"], [1], ["=A2+1"], [3]]), {}, "line 3.*never computed"),
    ):
        with pytest.raises(PfcoreError, match=message):
            read(data, **settings)


@pytest.mark.parametrize(
    ("times", "dates"),
    [
        (["20240130", "20240131", "20240205"], ["2024-01-30", "2024-01-31", "2024-02-05"]),
        (["2020Q1", "2020Q2", "2021Q1"], ["2020-01-01", "2020-04-01", "2021-01-01"]),
        (["2020-W52", "2020-W53", "2021-W02"], ["2020-12-21", "2020-12-28", "2021-01-11"]),
        (["30.01.2024", "02.02.2024", "09.02.2024"], ["2024-01-30", "2024-02-02", "2024-02-09"]),
    ],
)
def test_uneven_dates(times, dates):
    text = "date,y\n" + "".join(f"{time},1.5\n" for time in times)
    assert_array_equal(read(text, uneven=True).times, np.array(dates, "datetime64[D]"))


def test_times_in_doubt_never_reach_a_model_in_silence():
    for text, message in (
        ("date,y\n01/01/2024,1\n01/02/2024,5\n01/03/2024,2\n", "records.date_format"),
        ("week,date,y\n1,2024-01-01,1\n2,2024-01-08,5\n3,2024-01-15,2\n", "records.time_column"),
        ("t;y\n1,120;1\n963000;5\n", "records.decimal"),
    ):
        assert read(text).observations[1] == 5
        with pytest.raises(PfcoreError, match=message):
            read(text, uneven=True)
    with pytest.warns(PfcoreWarning, match='records.time_column to "age"'):
        read("age,y\n1,1\n2.5,5\n7,2\n", uneven=True)


def test_a_model_that_states_no_channels_takes_what_the_table_has():
    assert read("t,a,b\n1,1.5,7\n2,4,2\n", None).observations.tolist() == [[1.5, 7], [4, 2]]
