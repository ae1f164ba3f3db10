"""Records: simulated, from arrays, from stores, and the shipped data."""

import io
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pfcore
from pfcore.storage.stores import write_store
from pfcore.study.datasets import make_records
from pfcore.study.loading import load_study

DATA = Path(__file__).parents[2] / "data"
PAIR = {"name": "linear_gaussian", "parameters": {"initial_mean": [0, 0]}}
VALUES = np.array([1.5, np.nan, -2.0, 8.0])


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def observed(study):
    return make_records(study)["observation"].values


def test_a_simulated_record_depends_on_the_seed_and_its_number_only(desk):
    three = make_records(desk.load(records={"simulate": 3, "steps": 5}))
    assert three["observation"].dims == ("record", "time", "channel")
    assert three["state"].dims == ("record", "time", "component")
    assert list(three["time"].values) == [1, 2, 3, 4, 5]
    assert all("long_name" in variable.attrs for variable in three.variables.values())
    assert make_records(desk.load(name="other", particles=[3])).identical(three.isel(record=[0]))
    drawn = [*three["observation"].values.ravel(), *observed(desk.load(seed=1)).ravel()]
    assert len(set(drawn)) == 20


def test_simulated_observations_belong_to_their_states(desk):
    records = make_records(desk.load(records={"steps": 4000}))
    noise = (records["observation"][..., 0] - records["state"][..., 0] ** 2 / 20).values
    assert abs(noise.mean()) < 4 / np.sqrt(4000)
    assert abs(noise.var() - 1) < 4 * np.sqrt(2 / 4000)


def test_a_diffusions_record_holds_increments_on_the_fine_grid(desk):
    study = desk.load(model="ornstein_uhlenbeck", records={"steps": 4000, "horizon": 2, "report_every": 1})
    records = make_records(study)
    assert_allclose(records["time"], np.arange(1, 4001) / 2000)
    # The quadratic variation of Y is the horizon.
    assert abs((records["observation"] ** 2).sum() / 2 - 1) < 4 * np.sqrt(2 / 4000)


def test_each_file_is_a_record_and_its_format_does_not_enter_the_identity(desk):
    desk.write("a.csv", "y\n1.5\nNA\n-2\n8\n")
    desk.write("b.tsv", "t\tY\r\n1\t1,5\r\n2\t\r\n3\t-2\r\n4\t8\r\n".encode("utf-16"))
    desk.write("c.npy", npy(np.where(np.isnan(VALUES), -np.nan, VALUES)))
    records = make_records(desk.load(records={"files": ["a.csv", "b.tsv", "c.npy"]}))
    assert_array_equal(records["observation"][..., 0], [VALUES] * 3)
    assert "state" not in records
    assert len({desk.load(records={"files": name}).identity for name in ("a.csv", "b.tsv", "c.npy")}) == 1


@pytest.mark.parametrize(
    "array",
    [VALUES, VALUES[:, None], VALUES[None, :, None], VALUES.astype(">f4"), VALUES.astype("f2")],
    ids=["flat", "column", "records", "big-endian", "half"],
)
def test_arrays(desk, array):
    desk.write("Y.NPY", npy(array))
    assert_array_equal(observed(desk.load(records={"files": "Y.NPY"})), VALUES[None, :, None])


def test_an_array_of_several_records_with_chosen_columns(desk):
    array = np.asfortranarray(np.arange(24).reshape(2, 4, 3))
    desk.write("y.npy", npy(array))
    study = desk.load(model=PAIR, records={"files": "y.npy", "columns": [3, 1]})
    assert_array_equal(observed(study), array[..., [2, 0]])


FAULTY_ARRAYS = {
    "is cut short": npy(VALUES)[:-3],
    "is cut short, or": npy(VALUES)[:20],
    "damaged": npy(VALUES).replace(b"(4,), }", b"(4,,  {"),
    "Python objects": npy(np.array([1.0, None])),
    "is not a .npy file": b"1\n2\n",
    "holds values of type complex128": npy(VALUES + 0j),
    "has shape ()": npy(1.0),
    "holds no observations": npy(np.empty(0)),
    "every observation is missing": npy([np.nan, np.nan]),
    "transpose it": npy(VALUES[None]),
    "has 2 channel(s), and the model's observation has 1": npy(np.ones((5, 2))),
    "step 2: the observation is infinite": npy([1, np.inf]),
}


@pytest.mark.parametrize("message", FAULTY_ARRAYS)
def test_faulty_arrays(desk, message):
    desk.write("y.npy", FAULTY_ARRAYS[message])
    refusal = desk.refusal(records={"files": "y.npy"})
    assert refusal.startswith("y.npy: ") and message in refusal


def test_files_that_do_not_fit_the_study(desk):
    desk.write("flow.csv", "y\n1\n2\n")
    desk.write("long.csv", "y\n1\n2\n3\n")
    assert "has 3 steps, and flow.csv has 2" in desk.refusal(records={"files": ["flow.csv", "long.csv"]})
    assert "records.steps is 5" in desk.refusal(records={"files": "flow.csv", "steps": 5})
    assert "the model observes 2 channel(s)" in desk.refusal(model=PAIR, records={"files": "flow.csv"})
    assert ".: is a folder" in desk.refusal(records={"files": "."})
    assert 'did you mean "flow.csv"?' in desk.refusal(records={"files": "Flow1.csv"})


def test_increments_from_a_file(desk):
    def records(**keys):
        return {"model": "benes", "records": {"files": "dy.csv", "horizon": 2} | keys}

    desk.write("dy.csv", text := "t,dy\n0.5,0.1\n1,-0.3\n1.5,0.2\n2,0.4\n")
    study = desk.load(**records(report_every=1))
    assert (study.steps, list(study.records.sample.clock.times)) == (4, [1, 2])
    assert_array_equal(observed(study).ravel(), [0.1, -0.3, 0.2, 0.4])
    assert "span a time of 2, and records.horizon is 4" in desk.refusal(**records(horizon=4))
    desk.write("dy.csv", text.replace("dy\n", "dy\n0,0\n"))
    assert "none at time 0" in desk.refusal(**records())
    desk.write("dy.csv", text.replace("0.2", "NA"))
    assert "step 3: the increment is missing" in desk.refusal(**records())


def test_the_records_of_another_study(desk):
    first = desk.load(model=PAIR, records={"simulate": 2, "steps": 6})
    write_store(make_records(first), store := desk.folder / "first" / "records.zarr", first)
    keys = {"files": "first/records.zarr"}
    assert_array_equal(observed(desk.load(model=PAIR, records=keys)), observed(first))
    assert_array_equal(observed(desk.load(records=keys | {"columns": 2})), observed(first)[..., 1:])
    assert "name the records.zarr inside it" in desk.refusal(records={"files": "first"})
    assert "holds observations in discrete time" in desk.refusal(model="benes", records=keys | {"horizon": 1})

    chunk = next((store / "observation").glob("c.*"))
    chunk.write_bytes(chunk.read_bytes()[:-5])
    assert "is not a whole records.zarr" in desk.refusal(model=PAIR, records=keys)
    chunk.unlink()
    assert "is not a whole records.zarr" in desk.refusal(model=PAIR, records=keys)


@pytest.mark.parametrize("name", ["run #2", "why?", "a::b"])
def test_a_folder_of_records_is_never_taken_for_a_url(desk, name):
    first = desk.load(records={"steps": 6})
    write_store(make_records(first), store := desk.folder / "first" / "records.zarr", first)
    store.parent.rename(desk.folder / name)
    assert_array_equal(observed(desk.load(records={"files": f"{name}/records.zarr"})), observed(first))


def test_the_increments_of_another_study(desk):
    first = desk.load(model="benes", records={"steps": 6, "horizon": 3})
    write_store(make_records(first), desk.folder / "records.zarr", first)
    keys = {"files": "records.zarr", "horizon": 3}
    assert_array_equal(observed(desk.load(model="benes", records=keys)), observed(first))
    assert "span a time of 3" in desk.refusal(model="benes", records=keys | {"horizon": 6})
    assert "holds the increments of a diffusion" in desk.refusal(records={"files": "records.zarr"})


def test_the_shipped_data(desk):
    from statsmodels.datasets import nile

    flow = observed(desk.load(records={"files": str(DATA / "nile" / "flow.csv")}))
    assert_array_equal(flow.ravel(), nile.load_pandas().data["volume"])
    path = DATA / "growth" / "record.csv"
    growth = observed(desk.load(records={"files": str(path)}))
    assert_array_equal(growth.ravel(), np.loadtxt(path, delimiter=",", skiprows=1)[:, 1])


def test_the_manuals_table_reads_as_the_manual_says(desk):
    page = (DATA.parent / "docs" / "records.md").read_text(encoding="utf-8")
    for name, content in re.findall(r'title="(gauge\.\w+)"\n(.*?)```', page, re.DOTALL):
        desk.write(name, content)
    assert_array_equal(
        observed(load_study(desk.folder / "gauge.yaml")).ravel(), [1120.5, np.nan, np.nan, 1210]
    )


@pytest.mark.parametrize(
    "url",
    [
        "s3://bucket.invalid/y.csv",
        "HTTPS://host.invalid/y.csv?signature=" + "a" * 300,
        "simplecache::gs://bucket.invalid/records.zarr",
        "file:///data/y.csv",
        Path("s3://bucket.invalid/y.npy"),
    ],
    ids=lambda url: str(url)[:12],
)
def test_a_url_is_called_one(desk, url):
    for records in ({"files": [url]}, {"times": url}, {"covariates": {"temp": url}}):
        with pytest.raises(pfcore.PfcoreError, match=r"is a URL .* reads only local files"):
            desk.mapping(model="growth", records=records)
