"""A sweep is a sub-study for each value."""

import re

import pytest

from pfcore.study.sweeps import label


def test_a_substudy_is_the_study_with_that_value(desk):
    study = desk.load("sweep: {model.parameters.process_variance: [1, 2.5]}")
    assert (study.folder, study.sweep) == ("my", ("model.parameters.process_variance", [1, 2.5]))
    assert study.resolved()["sweep"] == {"model.parameters.process_variance": [1, 2.5]}
    for part, value in zip(study.substudies(), [1, 2.5], strict=True):
        alone = desk.load(model={"name": "growth", "parameters": {"process_variance": value}})
        assert (part.identity, part.resolved()) == (alone.identity, alone.resolved())
        assert (part.folder, part.sweep) == (f"my/process_variance={value}", None)


def test_a_star_stands_for_every_filter(desk):
    study = desk.load(
        "sweep: {filters.*.steps: [10, 50]}",
        model="benes",
        records={"steps": 100, "horizon": 1},
        filters={"classic": None, "mixture": {"alpha": 0.1, "beta": 0.01, "steps": 100}},
    )
    parts = study.substudies()
    assert [[each.steps for each in part.filters.values()] for part in parts] == [[10, 10], [50, 50]]
    assert parts[1].filters["mixture"].alpha == 0.1


def test_one_filter_is_swept_even_with_a_dot_in_its_name(desk):
    study = desk.load("filters: {v1: {}, v1.5: {}}\nsweep: {filters.v1.5.threshold: [1e-4, null]}")
    found = [[each.threshold for each in part.filters.values()] for part in study.substudies()]
    assert found == [[None, 1e-4], [None, None]]


def test_the_dimension_can_be_swept(desk):
    study = desk.load("model: linear_gaussian\nsweep: {model.parameters.dimension: [1, 2, 16]}")
    found = [(part.dimension, part.channels, len(part.functionals)) for part in study.substudies()]
    assert found == [(1, 1, 1), (2, 2, 2), (16, 16, 16)]


def test_a_sweep_may_supply_a_required_key(desk):
    study = desk.load("records: {simulate: 1}\nsweep: {records.steps: [3, 4]}")
    assert [part.steps for part in study.substudies()] == [3, 4]


REFUSED = {
    "sweep: {seed: [1], replications: [2]}": "sweep: must hold one dotted key",
    "sweep: {seed: 1}": "sweep: seed: must be a list",
    "sweep: {seed: [1, 1.0]}": "sweep: seed: 1.0 is listed twice",
    "sweep: {sed: [1]}": 'sweep: sed: is not a key that can be swept; did you mean "seed"?',
    "sweep: {seed.a: [1]}": "sweep, at seed.a = 1: seed: must be",
    "sweep: {filters.bootstrp.move: [1]}": (
        'sweep: filters.bootstrp: no such filter; did you mean "bootstrap"?'
    ),
    "sweep: {records.steps: [5, 0]}": "sweep, at records.steps = 0: records.steps: must be",
    "sweep: {seed: [1]}\nreplications: 0": "replications: must be",
}


@pytest.mark.parametrize("lines", REFUSED)
def test_refusals(desk, lines):
    assert desk.refusal(lines).startswith(REFUSED[lines])


def test_folders_are_safe_and_distinct_also_where_case_is_ignored():
    values = ["a", "A", "../a", "a/", "", ".", "{a}", "é", "x" * 300, "x" * 301, 1, 1.5, [1], None, {"a": 1}]
    labels = [label("filters.*.steps", value) for value in values]
    assert len({text.lower() for text in labels}) == len(values)
    assert all(re.fullmatch(r"steps=[a-z0-9_.+-]{1,60}", text) for text in labels)
