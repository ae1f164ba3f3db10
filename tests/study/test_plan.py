"""A study's sizes, and the refusal of one that does not fit."""

import pytest
from fixtures.filters import CompiledFilter

from pfcore import PfcoreError
from pfcore.machine import format_bytes
from pfcore.study.datasets import make_records
from pfcore.study.plan import check_disk, check_memory, plan_study, replication_bytes
from pfcore.variables import REPLICATIONS


def test_a_plan_counts_every_run(desk):
    one = plan_study(desk.load())
    many = plan_study(
        desk.load(records={"simulate": 5, "steps": 5}, filters={"a": {}, "b": {}}, sweep={"seed": [1, 2, 3]})
    )
    assert (one.replications, many.replications) == (6, 6 * 5 * 2 * 3)
    assert many.cpu_seconds == pytest.approx(30 * one.cpu_seconds)
    assert many.task_bytes == one.task_bytes


def test_the_bytes_of_a_replication_are_those_that_a_filter_returns(desk):
    study = desk.load(functionals=["x", "x**2"])
    record = make_records(study)["observation"].values[0]
    prepared = CompiledFilter(study.model, record, study.functionals, study.filters["bootstrap"])
    runs = prepared.run(8, replications=[0])
    assert replication_bytes(study) == sum(getattr(runs, name).nbytes for name in REPLICATIONS)


def test_a_study_larger_than_the_disk_is_refused_unless_it_is_done(desk):
    study = desk.load(records={"steps": 10**6}, replications=10**7)
    results = desk.folder / "not" / "yet"
    with pytest.raises(PfcoreError, match=r"my.yaml: the results need about 400 TB of disk"):
        check_disk(study, results)
    check_disk(study, results, done=2 * 10**7)
    assert not results.parent.exists()


def test_a_run_larger_than_a_worker_is_refused(desk):
    study = desk.load(sweep={"particles": [[8], [2**27]]})
    with pytest.raises(
        PfcoreError, match=r"N = 134217728 needs about .* GB of memory, and a worker has 1 GB"
    ):
        check_memory(study, 10**9)
    check_memory(study, 10**12)
    check_memory(desk.load())


def test_records_larger_than_the_drivers_memory_are_refused(desk):
    with pytest.raises(PfcoreError, match=r"records: they need about 32 TB of memory"):
        check_memory(desk.load(records={"simulate": 10**6, "steps": 10**6}), 10**15)


def test_filters_that_would_fill_the_drivers_memory_are_refused_before_they_do(desk):
    model = {"name": "linear_gaussian", "parameters": {"initial_mean": [0] * 8}}
    filters = {f"filter {number}": {} for number in range(20_000)}
    with pytest.raises(PfcoreError, match=r"records: a copy for each filter needs 15.2 TB of memory"):
        desk.mapping(model=model, records={"steps": 10**7}, filters=filters)


@pytest.mark.parametrize(("size", "text"), [(12, "12 B"), (999_600, "1 MB"), (1_234_000_000, "1.23 GB")])
def test_sizes_read_well(size, text):
    assert format_bytes(size) == text
