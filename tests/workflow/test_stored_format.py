"""Results stored by an earlier release open in this one.

The archives stand for the results on users' disks, so they are never remade, and the files beside them are
never edited. stored/format_1.zip and stored/own are from release 0.1.0, and stored/second is from 0.2.0.
A new format gets an archive of its own, from `python tests/workflow/test_stored_format.py`.
"""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import pfcore
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.run import Run
from pfcore.pipeline.steps import Job
from pfcore.storage.inventory import progress
from pfcore.study.loading import load_study
from pfcore.variables import REPLICATIONS
from pfcore.version import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_results_open_whole_and_count_as_done(tmp_path, version):
    shutil.unpack_archive(STORED / f"format_{version}.zip", tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = pfcore.open_results(tmp_path).load()
    assert list(tree.children) == ["records", "reference", "replications", "summary"]
    assert set(REPLICATIONS) <= set(tree["replications"].data_vars)
    assert (tree["replications"]["status"] == 1).all()

    # The stores still agree with one another.
    error = tree["replications"]["estimate"] - tree["reference"]["expectation"]
    moment = tree["summary"]["error_moment"].sel(order=2)
    np.testing.assert_allclose((error**2).mean(["replication", "time"]), moment, rtol=1e-12)
    assert progress(load_study(STORED / f"format_{version}.yaml"), tmp_path) == (36, 36)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_results_are_extended_and_keep_their_numbers(tmp_path, client, version):
    """Nothing here is compared with a new run, so it holds whatever the random streams have become."""
    name = f"format_{version}"
    shutil.unpack_archive(STORED / f"{name}.zip", tmp_path / name)
    old = pfcore.open_results(tmp_path / name).load()
    study = yaml.safe_load((STORED / f"{name}.yaml").read_text()) | {"name": name, "replications": 9}
    new = extended(study, tmp_path, client)
    xr.testing.assert_equal(new["records"].dataset, old["records"].dataset)
    runs = new["replications"].to_dataset()
    xr.testing.assert_equal(runs.isel(replication=slice(6)), old["replications"].to_dataset())
    assert runs.sizes["replication"] == 9 and (runs["status"] == 1).all()


def test_a_stored_study_of_a_users_model_and_data_opens_and_extends(tmp_path, client):
    home = shutil.copytree(STORED / "own", tmp_path / "home")
    shutil.unpack_archive(home / "results.zip", tmp_path / "own")
    old = pfcore.open_results(tmp_path / "own").load()["replications"].to_dataset()
    assert progress(load_study(home / "study.yaml"), tmp_path / "own") == (24, 24)
    text = (home / "study.yaml").read_text()
    (home / "study.yaml").write_text(text.replace("replications: 6", "replications: 9\nkeep_paths: 7"))
    new = extended(home / "study.yaml", tmp_path, client)
    xr.testing.assert_equal(new["replications"].to_dataset().isel(replication=slice(6)), old)
    assert (new["summary"]["replications"] == 9).all()
    assert new["summary"]["record_time"].values.tolist() == [1990, 1991, 1992, 1993, 1994]
    assert not list(tmp_path.glob("own.*"))


def extended(study, results, client):
    """Run a study as far as its summary, which spares the figures."""
    run = Run([study], results, client)
    run_workflow(run, until="join_summaries" if run.studies[0].sweep else "summarise_errors")
    return pfcore.open_results(run.site.folder(run.studies[0]))


@pytest.fixture
def second(tmp_path):
    """The studies of release 0.2.0, with their results beside them."""
    home = shutil.copytree(STORED / "second", tmp_path / "home")
    shutil.unpack_archive(home / "results.tar.xz", home / "results", filter="data")
    return home


@pytest.mark.parametrize(("name", "node", "total"), [("tank", "/", 144), ("arrays", "sd=0.5", 24)])
def test_results_of_the_second_release_open_whole_and_extend(second, client, name, node, total):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        old = pfcore.open_results(second / "results" / name).load()[node]
    runs = old["replications"].to_dataset()
    assert (runs["status"] == 1).sum() == total
    assert ("estimate_variance" in runs) == (name == "tank")

    path, count = second / f"{name}.yaml", runs.sizes["replication"]
    path.write_text(path.read_text().replace(f"replications: {count}", f"replications: {count + 3}"))
    new = extended(path, second / "results", client)[node]
    xr.testing.assert_equal(new["records"].dataset, old["records"].dataset)
    xr.testing.assert_equal(new["replications"].to_dataset().isel(replication=slice(count)), runs)
    assert (new["summary"]["replications"] == count + 3).all()
    assert set(old["summary"].data_vars) <= set(new["summary"].data_vars)
    assert not [*second.rglob("*.aside-*"), *second.rglob("*.before-*")]

    # The results have lost their tie to the text of the model's file, and only to that.
    source = (model := second / f"{name}.py").read_text()
    model.write_text(f"# A comment.\n{source}")
    run = Run([path], second / "results", client)
    assert run.is_current(Job("replications", run.studies[0]))
    model.write_text(source.replace("0.5 *", "0.6 *"))
    run = Run([path], second / "results", client)
    assert run.replications_done(run.studies[0]) == 0


def test_old_runs_that_must_be_made_again_for_their_paths_are_kept(second, client):
    old = pfcore.open_results(second / "results" / "tank").load()["replications"].to_dataset()
    study = yaml.safe_load((path := second / "tank.yaml").read_text())
    path.write_text(
        yaml.safe_dump(study | {"filters": {"plain": {"variance": "adaptive"}}, "keep_paths": 12})
    )
    run_workflow(Run([path], second / "results", client), until="run_replications")
    kept = xr.load_dataset(second / "results" / "tank.before-1" / "replications.zarr")
    xr.testing.assert_equal(kept["log_likelihood"], old["log_likelihood"].sel(filter=["plain"]))


def test_results_of_a_model_that_the_release_compiled_wrongly_are_set_aside(second, client):
    old = pfcore.open_results(second / "results" / "fused").load()["replications"].to_dataset()
    new = extended(second / "fused.yaml", second / "results", client)["replications"]
    # The mean is near 8 after eleven steps with a shift of 4, and near 4 if the last shift is left out.
    assert old["estimate"].sel(time=11, functional="x[0]").mean() < 5
    assert new["estimate"].sel(time=11, functional="x[0]").mean() > 7
    kept = pfcore.open_results(second / "results" / "fused.aside-1")
    xr.testing.assert_equal(kept["replications"].to_dataset(), old)


if __name__ == "__main__":
    name = f"format_{FORMAT_VERSION}"
    with tempfile.TemporaryDirectory() as results:
        pfcore.run_study(STORED / f"{name}.yaml", results=results)
        folder = Path(results, name)
        (folder / "report.html").unlink()
        for bulky in ("figures", "logs"):
            shutil.rmtree(folder / bulky)
        print(shutil.make_archive(str(STORED / name), "zip", folder))
