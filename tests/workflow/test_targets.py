"""The workflow as Snakemake's users build on it: file targets, modules, executors and reports."""

import os
import shutil
import time

import pytest
import xarray as xr

import pfcore
from pfcore.pipeline.rules import TABLE_NAMES
from pfcore.report.tables import TABLES

CONFIG = ("--cores", 1, "--config", "study=study.yaml")
OWN_SNAKEFILE = """
import pfcore

module studies:
    snakefile: pfcore.SNAKEFILE
    config: {"study": "study.yaml", "a_key_of_mine": 1}

use rule * from studies as pfcore_*

rule mine:
    default_target: True
    input: "results/walk/interventions.csv"
    output: "mine.csv"
    resources: mem_mb=1000, runtime=11
    shell: "cp {input} {output}"
"""
HOST_SNAKEFILE = """
from pfcore.pipeline.hosted import Host

host = Host(workflow)
host.add_resource("turn")

rule all:
    output: touch("done")

onstart:
    assert host.is_main_process and not (host.is_module or host.is_dry_run or host.is_forcing())
    assert host.has_executed() and not host.runs_jobs_here(False)
    assert workflow.scheduler.job_rate_limiter
    host.lift_rate_limit()
"""
SMALL = {"filters": {"plain": {}}, "records": {"simulate": 1, "steps": 5}}


@pytest.fixture(scope="module")
def made(tmp_path_factory, write_study, start):
    """A folder in which `snakemake` was asked for one table."""
    write_study(home := tmp_path_factory.mktemp("made"), **SMALL)
    start(home, "snakemake", "results/walk/rates.csv", *CONFIG).ends_with(0)
    return home


@pytest.fixture
def home(made, tmp_path):
    return shutil.copytree(made, tmp_path / "home")


def test_every_table_is_a_target():
    assert set(TABLE_NAMES) == set(TABLES)


@pytest.mark.slow
def test_snakemake_s_report_has_our_tables_and_figures_and_every_step_s_metadata(made, start):
    reporting = start(made, "snakemake", "--report", "snakemake.html", *CONFIG).ends_with(0)
    assert "metadata" not in reporting.stderr.lower()
    page = (made / "snakemake.html").read_text()
    figure = next((made / "results" / "walk" / "figures").glob("*.png"))
    assert all(name in page for name in ("rates.csv", figure.name, "run_replications"))


def test_delete_all_output_deletes_all_that_is_quick_to_make_again(home, start, stamps):
    folder = home / "results" / "walk"
    kept = {name: stamps(folder / f"{name}.zarr") for name in ("records", "reference", "replications")}
    start(home, "snakemake", "--delete-all-output", *CONFIG).ends_with(0)
    for pattern in ("*.csv", "figures", "report.html", "summary.zarr"):
        assert not list(folder.glob(pattern))
    assert all(before and stamps(folder / f"{name}.zarr") == before for name, before in kept.items())
    again = start(home, "snakemake", "--until", "run_replications", *CONFIG).ends_with(0)
    assert "to compute" not in again.stderr
    assert all(stamps(folder / f"{name}.zarr") == before for name, before in kept.items())


def test_a_forced_rule_is_followed_by_those_after_it(made, start):
    dry = start(made, "snakemake", "--dry-run", "--forcerun", "summarise_errors", *CONFIG).ends_with(0)
    assert "walk: summary" in dry.stdout and "walk: report" in dry.stdout
    assert "walk: replications" not in dry.stdout


def test_an_edit_is_noticed_in_results_from_a_clock_that_is_ahead(home, write_study, start):
    write_study(home, **SMALL, moments=[4])
    for path in (home / "results").rglob("*"):
        os.utime(path, (time.time() + 3600,) * 2)
    dry = start(home, "snakemake", "--dry-run", "results/walk/rates.csv", *CONFIG).ends_with(0)
    assert "walk: summary" in dry.stdout and "walk: records" not in dry.stdout


def test_snakemake_still_has_the_undocumented_names_that_pfcore_uses(tmp_path, start):
    (tmp_path / "Snakefile").write_text(HOST_SNAKEFILE)
    start(tmp_path, "snakemake", "--cores", 1, "--snakefile", "Snakefile").ends_with(0)
    assert (tmp_path / "done").exists()


def test_a_user_s_own_file_among_the_figures_is_never_deleted(home, start):
    (mine := home / "results" / "walk" / "figures" / "mine.svg").touch()
    start(home, "snakemake", "--delete-all-output", *CONFIG).ends_with(0)
    assert mine.exists()


@pytest.mark.slow
def test_a_user_s_rule_builds_on_the_module_under_a_cluster_executor(made, home, write_study, start):
    """The table is there, but an edit of the study has outdated it."""
    write_study(home, **SMALL, replications=50)
    (home / "Snakefile").write_text(OWN_SNAKEFILE)
    (home / "submit").write_text('#!/bin/sh\necho "$1" >> submitted\nsh "$2" >> jobs.log 2>&1 &\necho $!\n')
    (home / "submit").chmod(0o755)
    submit = "./submit {rule},{resources.mem_mb},{resources.runtime}"
    executor = ("--executor", "cluster-generic", "--cluster-generic-submit-cmd", submit)
    options = ("--jobs", 4, "--seconds-between-status-checks", 1, "--snakefile", "Snakefile")
    start(home, "snakemake", *executor, *options).ends_with(0)

    ours = ["run_replications", "examine_losses", "summarise_errors", "write_report"]
    submitted = [line.split(",") for line in (home / "submitted").read_text().split()]
    assert [rule for rule, _, _ in submitted] == [*(f"pfcore_{rule}" for rule in ours), "mine"]
    assert all(1000 <= int(memory) < 3000 and 10 < int(minutes) < 20 for _, memory, minutes in submitted)
    assert "30 to compute" in (home / "jobs.log").read_text()
    assert ",50," in (home / "mine.csv").read_text()
    before, after = (pfcore.open_results(each / "results" / "walk")["replications"] for each in (made, home))
    xr.testing.assert_equal(after.to_dataset().isel(replication=slice(40)), before.to_dataset())
    again = start(home, "snakemake", "--cores", 1, "--snakefile", "Snakefile").ends_with(0)
    assert "Nothing to be done" in again.stderr
