"""Times, start and covariates, from a study's files and keys and from Python objects."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import pfcore
from pfcore import PfcoreError
from pfcore.distributions import Normal
from pfcore.errors import PfcoreWarning
from pfcore.models.covariates import Covariates, check_covariates
from pfcore.records.python import as_record, as_record_set
from pfcore.storage.stores import write_store
from pfcore.study.datasets import make_records

pytestmark = pytest.mark.filterwarnings("error::pfcore.errors.PfcoreWarning")

TABLE = "date,temp,y\n2024-01-01,4,1.5\n2024-01-02,7,\n2024-01-04,5,-2\n2024-01-05,6,8\n"
DATES = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04", "2024-01-05"])
DAYS = 19723 + np.array([0, 1, 3, 4])
FRAME = pd.DataFrame({"temp": [4, 7, 5, 6], "y": [1.5, nan, -2, 8]}, DATES)


class Steps(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(x, 1)

    def observation(self, x, t):
        return Normal(x, 1)


class Lake(Steps):
    def transition(self, x, t, dt):
        return Normal(x + dt, 1e-9 * math.sqrt(dt))

    def observation(self, x, t, u):
        return Normal(x + u["temp"], 1e-9)


@pytest.fixture
def study(desk, monkeypatch):
    monkeypatch.chdir(desk.folder)
    desk.write("y.csv", TABLE)
    return lambda model=Lake, **records: desk.mapping(model=model, records=records)


def record_times(dataset):
    return dataset["record_time"].isel(record=0, missing_dims="ignore").to_numpy()


def assert_is_the_table(record):
    assert_array_equal(record.observations[:, 0], FRAME["y"])
    assert_array_equal(record.times, DAYS)
    assert_array_equal(record.covariates["temp"], FRAME["temp"])


def test_each_file_has_its_own_times_and_covariates_and_a_store_keeps_them(desk, study):
    desk.write("z.csv", TABLE.replace("01-05,6", "02-01,9"))
    first = study(files=["y.csv", "z.csv"], covariates="temp", start="2023-12-30")
    write_store(make_records(first), desk.folder / "first" / "records.zarr", first)
    for each in (first, study(files="first/records.zarr")):
        dataset = make_records(each)
        assert_is_the_table(each.records.at(dataset, 0))
        second = each.records.at(dataset, 1)
        assert (second.start, second.times[-1], second.covariates["temp"][-1]) == (19721, 19754, 9)
        assert_array_equal(record_times(dataset), DATES)
        assert list(dataset["time"].values) == [1, 2, 3, 4]
        assert each.identity == first.identity


@pytest.mark.parametrize(
    "keys",
    [
        {"times": "y.csv", "covariates": ["temp"]},
        {"covariates": "y.csv"},
        {"covariates": {"temp": "y.csv"}},
        {"times": DATES, "covariates": {"temp": FRAME["temp"]}},
    ],
)
def test_simulated_records_take_values_or_a_file(study, keys):
    sample = study(simulate=2, **keys).records.sample
    assert_array_equal(sample.times, DAYS)
    assert_array_equal(sample.covariates["temp"], FRAME["temp"])


def test_a_separate_file_is_matched_by_time(desk, study):
    desk.write(
        "w.csv",
        "date,temp\n2023-12-31,0\n" + "".join(f"2024-01-0{d},{v}\n" for d, v in enumerate("47956", 1)),
    )
    assert_is_the_table(study(files="y.csv", covariates={"temp": "w.csv"}).records.sample)


def test_simulation_uses_them_and_its_result_goes_back_in():
    drawn = pfcore.simulate(Lake(), covariates=FRAME[["temp"]], start="2023-12-30")
    state = drawn["state"].values[:, 0]
    assert np.diff(state) == pytest.approx([1, 2, 1], abs=1e-6)
    assert drawn["observation"].values[:, 0] - state == pytest.approx([4, 7, 5, 6], abs=1e-6)
    record = as_record(Lake(), drawn)
    assert (record.start, list(record.times), list(record.covariates["temp"])) == (
        19721,
        list(DAYS),
        [4, 7, 5, 6],
    )


RELEASED = [
    ("growth", {"steps": 5}, "3fd829ed90e067a8"),
    ("growth", {"files": "y.csv", "gaps": "missing"}, "1685086d43927002"),
    ("growth", {"files": "y.csv", "gaps": "ignore"}, "fc471dac557ac317"),
    ("benes", {"steps": 8, "horizon": 2, "report_every": 1}, "69b146bac8f73fd2"),
]


@pytest.mark.parametrize(("model", "records", "identity"), RELEASED)
def test_released_studies_keep_their_identity(study, model, records, identity):
    assert study(model, **records).identity[:16] == identity


def test_editing_a_covariate_the_times_or_the_start_changes_the_identity(desk, study):
    keys = {"files": "y.csv", "covariates": "temp"}
    identities = [study(**keys).identity, study(**keys, start="2023-12-01").identity]
    identities.append(study(**keys, gaps="ignore").identity)
    for old, new in (("01,4", "01,4.5"), ("01-05", "01-06")):
        desk.write("y.csv", TABLE.replace(old, new))
        identities.append(study(**keys).identity)
    identities += [study(times=[1, t], covariates={"temp": [0, u]}).identity for t in (2, 3) for u in (0, 1)]
    assert len(set(identities)) == len(identities)


def test_times_that_the_model_does_not_read_are_labels(desk, study):
    before = study("growth", files="y.csv", gaps="missing")
    assert before.records.sample.times is None
    assert_array_equal(record_times(make_records(before)), pd.date_range("2024-01-01", periods=5))
    desk.write("y.csv", TABLE.replace("2024", "2025"))
    after = study("growth", files="y.csv", gaps="missing")
    assert after.identity == before.identity
    assert after.records.labels_digest() != before.records.labels_digest()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"files": "y.csv", "covariates": "tmep"},
            'no column "tmep" (records.covariates); did you mean "temp"',
        ),
        ({"files": "y.csv", "start": "2024-01-02"}, "records.start: 2024-01-02 is after the first row"),
        ({"files": "y.csv", "start": 0}, "0 is a number, and the record's times are not"),
        ({"files": "y.csv", "start": "01/02/2023"}, "dates such as 2024-01-31"),
        ({"files": "y.csv", "covariates": {"temp": [1, 2]}}, '"temp" has 2 values for 4 rows'),
        ({"times": [1, 2, 2]}, "records.times: 2 (row 3) follows 2: the time is repeated"),
        ({"times": [1, 3, 2]}, "run backwards"),
        ({"times": [1, 2], "steps": 3}, "records.steps: is 3"),
        ({"steps": 3, "covariates": ["temp"]}, "give each its values or a file"),
        ({"covariates": {"temp": [1, "warm"]}}, "records.covariates.temp: must be a file, or a list"),
    ],
)
def test_bad_keys_are_named(study, keys, message):
    with pytest.raises(PfcoreError) as caught:
        study(**keys)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("observations", "described"),
    [
        (FRAME["y"], {"covariates": FRAME[["temp"]]}),
        (FRAME["y"], {"covariates": FRAME[["temp"]][::-1]}),
        (FRAME["y"].tolist(), {"covariates": FRAME["temp"]}),
        (FRAME["y"].to_numpy(), {"covariates": {"temp": [4, 7, 5, 6]}, "times": list(DATES.date)}),
        (FRAME.reset_index(names="day"), {"covariates": ["temp"], "times": "day"}),
        (FRAME.set_axis(DATES.strftime("%d %b %Y")), {"covariates": "temp"}),
        (FRAME.to_period("D"), {"covariates": "temp"}),
        (FRAME.tz_localize("UTC"), {"covariates": "temp"}),
        (FRAME["y"].rename_axis("time").to_xarray(), {"covariates": FRAME[["temp"]].to_xarray()}),
    ],
)
def test_python_objects(observations, described):
    assert_is_the_table(as_record(Lake(), observations, **described))


@pytest.mark.parametrize(
    ("index", "cause"),
    [
        (pd.date_range("2024-01-01", periods=4)[::-1], "run backwards"),
        (DATES, "a gap of 1 step"),
        (DATES.strftime("%Y-%m-%d"), "a gap of 1 step"),
        ([1871, 1872, 1872, 1873], "repeated"),
        ([0.1, 0.2, 0.35, 0.45], "unevenly"),
    ],
)
def test_a_doubtful_index_warns_and_the_rows_stand(index, cause):
    series = pd.Series([1, 0, 2, -1], index)
    with pytest.warns(PfcoreWarning, match=cause) as caught:
        assert list(as_record(Steps(), series).observations[:, 0]) == [1, 0, 2, -1]
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(PfcoreError, match=cause):
        as_record(Steps(), series, gaps="refuse")


@pytest.mark.parametrize("frequency", ["MS", "ME", "YS", "h", "W"])
def test_gaps_are_filled_on_the_calendar(frequency):
    dates = pd.date_range("2023-12-01", periods=5, freq=frequency)
    records = as_record_set(Steps(), pd.Series([1, 0, 2, -1], dates.delete(2)), gaps="missing")
    assert_array_equal(records.observations.ravel(), [1, 0, nan, 2, -1])
    assert_array_equal(records.times[0], dates)


def test_row_numbers_left_over_from_a_selection_are_no_times():
    assert as_record_set(Steps(), pd.Series([1, 0, 2], [7, 3, 12])).times is None


def test_a_covariate_may_be_missing_only_where_it_is_not_used():
    record = as_record(Lake(), [1, nan, 2], covariates={"temp": [1, nan, 3]})
    check_covariates(Lake(), record, {"observation": ["temp"]})
    with pytest.raises(PfcoreError, match=r'Lake.transition reads the covariate "temp".* missing at step 2'):
        check_covariates(Lake(), record, {"transition": ["temp"]})
    with pytest.raises(PfcoreError, match="missing at step 2"):
        check_covariates(Lake(), replace(record, blank=True), {"observation": ["temp"]})
    with pytest.raises(PfcoreError, match='no covariate "tmep"; did you mean "temp"'):
        check_covariates(Lake(), record, {"observation": ["tmep"]})
    with pytest.raises(KeyError, match='no covariate "tmep"; did you mean "temp"'):
        Covariates({"temp": 1.0}, {}, set())["tmep"]
