import csv
import io

import numpy as np
import pandas as pd
import pytest

from pfcore.report.tables import TABLES, as_csv, tidy_table


def read(summary, table):
    return pd.read_csv(io.BytesIO(as_csv(tidy_table(summary, table))))


@pytest.mark.parametrize("table", TABLES)
def test_a_table_has_one_row_for_each_label_and_every_digit(mixed, table):
    frame = read(mixed, table)
    dims = list(TABLES[table])
    rows = np.prod([mixed.sizes[dim] - (dim == "baseline") for dim in dims])
    assert list(frame)[: len(dims)] == dims
    assert len(frame.drop_duplicates(dims)) == len(frame) == rows
    last = frame.iloc[-1]
    point = mixed.sel({dim: last[dim] for dim in dims})
    for name in frame.select_dtypes("number").columns.drop(["collapsed", *dims], errors="ignore"):
        if point[name].item() != "":  # a column of empty texts reads as numbers
            np.testing.assert_allclose(last[name], point[name].item(), rtol=1e-12, err_msg=name)


def test_rates_hold_the_slope_the_theory_and_the_verdict(mixed):
    plain = read(mixed, "rates").query("filter == 'plain'")
    assert plain["expected_slope"].tolist() == [-1, -2]
    assert (plain["slope_low"] < plain["slope"]).all() and (plain["slope"] < plain["slope_high"]).all()
    assert plain["verdict"].tolist() == ["confirmed"] * 2
    assert plain["predicted_constant"].tolist() == pytest.approx([1, 3])


def test_interventions_and_redraws_are_told_apart(mixed):
    row = read(mixed, "interventions").query("filter == 'half' and n_particles == 64").iloc[0]
    assert (row["interventions"], row["redraws"]) == (2, 10)


@pytest.mark.parametrize("table", TABLES)
def test_collapsed_runs_stand_beside_every_row_that_they_affect(mixed, table):
    frame = read(mixed, table)
    affected = (frame["filter"] == "wrong") | (frame.get("baseline") == "wrong")
    affected &= frame.get("n_particles", 64) == 64
    assert frame["collapsed"].tolist() == (7 * affected).tolist()


def test_no_cell_is_a_formula_to_a_spreadsheet(hostile):
    for table in TABLES:
        text = as_csv(tidy_table(hostile, table)).decode()
        assert not [cell for row in csv.reader(io.StringIO(text)) for cell in row if cell in ("=1+1", "-x<1")]
    rates = read(hostile, "rates")
    assert rates["filter"].tolist() == ["<script>x</script>", "'=1+1", "$a_b^$", "_hidden", 'a,"b" 粒子']
    assert set(rates["functional"]) == {"'-x<1"}
    assert (rates["slope"] < 0).all()  # a negative number stays a number


def test_guarded_names_stay_distinct():
    names = ["=a", "'=a", " @b", "+c", "it's"]
    cells = as_csv(pd.DataFrame({"filter": names})).decode().splitlines()[1:]
    assert cells == ["'=a", "''=a", "' @b", "'+c", "it's"]


def test_a_sweep_has_rows_only_for_what_each_value_ran(joint):
    moments = read(joint, "moments")
    assert moments.groupby("sweep")["n_particles"].agg(set).to_dict() == {
        1: {16, 64, 256},
        2: {64, 256, 1024},
    }
    assert moments.groupby("sweep")["functional"].nunique().to_dict() == {1: 1, 2: 3}
    assert moments["error_moment"].notna().all()
