"""Long sweeps and studies of many records leave few files, and resume and extend like any other."""

import zipfile

import numpy as np
import pytest
import xarray as xr
from zarr.storage import ZipStore

import pfcore
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.run import Run

SMALL = {"name": "s", "model": "linear_gaussian", "records": {"steps": 4}, "particles": [8, 16]}


def count_files(folder):
    return sum(path.is_file() for path in folder.rglob("*"))


@pytest.mark.slow
def test_the_values_of_a_long_sweep_are_packed(tmp_path, client, monkeypatch, capsys):
    monkeypatch.setattr("pfcore.pipeline.run._MOST_UNPACKED_VALUES", 1)
    study = SMALL | {"replications": 4, "moments": [2], "sweep": {"seed": [0, 1]}, "goal": "likelihood"}
    first, part = pfcore.run_study(study, tmp_path, client).load(), tmp_path / "s" / "seed=1"
    assert count_files(part) < 30 and (part / "report.html").exists()
    assert "rates.csv" in zipfile.ZipFile(part / "tables_and_figures.zip").namelist()
    with ZipStore(part / "summary.zarr.zip") as store:
        xr.testing.assert_identical(xr.open_zarr(store).load(), first["seed=1/summary"].to_dataset())
    assert not Run([study], tmp_path, client).left

    # Damage within the archive costs one block, and the study grows.
    content = bytearray((archive := part / "replications.zarr.zip").read_bytes())
    content[content.index(name := b"estimate/c.0.0.0.0.0.0") + len(name) + 20] ^= 1
    archive.write_bytes(content)
    with pytest.raises(pfcore.PfcoreError, match=r"seed=1/replications\.zarr"):
        pfcore.open_results(tmp_path / "s")
    capsys.readouterr()
    run_workflow(Run([study | {"replications": 5}], tmp_path, client), until="join_summaries")
    assert "8 to compute, 12 already done" in capsys.readouterr().err
    runs = pfcore.open_results(tmp_path / "s")["seed=1/replications"].to_dataset()
    xr.testing.assert_equal(runs.isel(replication=slice(4)), first["seed=1/replications"].to_dataset())
    assert count_files(part) < 30


def test_many_records_share_their_files_and_extend(tmp_path, client, capsys):
    def run(records, replications):
        keys = {"records": {"simulate": records, "steps": 4}, "replications": replications}
        filters = {"plain": {}, "ekf": {"algorithm": "ekf"}}
        study = SMALL | keys | {"reference": "truth", "filters": filters}
        run_workflow(Run([study], tmp_path, client), until="summarise_errors")
        return pfcore.open_results(tmp_path / "s").load()

    few, files = run(12, 1), count_files(tmp_path)
    many = run(40, 1)
    assert "112 to compute, 48 already done" in capsys.readouterr().err
    assert count_files(tmp_path) <= files + 2  # slow simulations are kept in one file
    runs = many["replications"].to_dataset().isel(record=slice(12))
    xr.testing.assert_equal(runs, few["replications"].to_dataset())

    more = run(40, 2)
    for name, options in {"plain": {}, "ekf": {"algorithm": "ekf"}}.items():
        observations = more["records"]["observation"].sel(record=33)
        replay = pfcore.run_filter(pfcore.models.LinearGaussian(), observations, 16, 2, record=33, **options)
        stored = more["replications"]["estimate"].sel(record=33, filter=name, n_particles=16)
        np.testing.assert_array_equal(stored, replay["estimate"])
    assert not list(tmp_path.glob("s.*"))
