"""The keys of a study, their defaults, and what is refused."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from pfcore import PfcoreError
from pfcore.models import Growth
from pfcore.study.loading import load_study

DIFFUSION = {"model": "benes", "records": {"steps": 100, "horizon": 2}}
VECTOR = {"name": "linear_gaussian", "parameters": {"initial_mean": [0, 0]}}


def test_defaults(desk):
    study = desk.load()
    assert (study.name, study.folder, study.seed, study.reference.method) == ("my", "my", 0, "auto")
    assert (list(study.filters), study.functionals, study.moments) == (["bootstrap"], ["x"], [1, 2, 4])
    assert (study.exceedances, study.records.sample.clock, study.sweep, study.substudies()) == (
        [],
        None,
        None,
        [study],
    )
    assert desk.load(model=VECTOR).functionals == ["x[0]", "x[1]"]


def test_every_key(desk):
    study = desk.load("""\
name: 1.10
seed: 2008
model: {name: growth, parameters: {process_variance: 1e1, initial_variance: 2}}
records: {simulate: 3, steps: 2.5e2}
filters:
  plain:
  1e-4: {threshold: 1e-4}
particles: [1e3, 16, 64]
replications: 500
functionals: [x, x ** 2, "max(x, 0)"]
moments: [4, 2]
exceedances: 0.5
target_errors: [1e-2]
reference: grid""")
    assert (study.name, study.seed, study.n_records, study.steps) == ("1.10", 2008, 3, 250)
    assert (study.model.process_variance, study.model.initial_variance) == (10, 2)
    assert {name: each.threshold for name, each in study.filters.items()} == {"plain": None, "1e-4": 0.0001}
    assert (study.particles, study.replications, study.moments) == ([16, 64, 1000], 500, [2, 4])
    assert study.functionals == ["x", "x ** 2", "max(x, 0)"]
    assert (study.exceedances, study.target_errors, study.reference.method) == ([0.5], [0.01], "grid")


def test_a_mapping_may_hold_python_values(desk, monkeypatch):
    desk.write("y.csv", "y\n1.5\n2\n")
    monkeypatch.chdir(desk.folder)
    study = desk.mapping(
        particles=2 ** np.arange(3), moments=range(1, 3), seed=np.int64(4), records={"files": Path("y.csv")}
    )
    assert (study.particles, study.moments, study.seed, study.steps) == ([1, 2, 4], [1, 2], 4, 2)
    assert (study.name, study.path) == ("study", None)


REFUSED = {
    "replicatons: 5": 'replicatons: unknown key; did you mean "replications"?',
    "filters: {modified: {treshold: 1}}": (
        'filters.modified.treshold: unknown option; did you mean "threshold"?'
    ),
    "records: {step: 5}": 'records.step: unknown option; did you mean "steps"?',
    "model: grwoth": 'model: unknown model "grwoth"; did you mean "growth"?',
    "model: {name: growth, parameters: {proces_variance: 1}}": (
        'model.parameters.proces_variance: unknown parameter of Growth; did you mean "process_variance"?'
    ),
    "model: {name: growth, parameters: {process_variance: -1}}": "model.parameters.process_variance: must be",
    "filters: {a: {parameters: {proces_variance: 1}}}": "filters.a.parameters",
    "filters: {a: {resampling: sytematic}}": 'filters.a.resampling: unknown value "sytematic"; did you mean',
    "filters: {a: {alpha: 0.5}}": "filters.a.alpha: ",
    "filters: {threshold: 1e-4}": "filters.threshold: must hold a filter's options; indent it",
    "filters: [a, b]": "filters: must map each filter's name",
    "filters: {}": "filters: is empty",
    "reference: kalmann": "reference: unknown method 'kalmann'; did you mean \"kalman\"?",
    "reference: kalman": "reference: ",
    "replications: automatic": "replications: must be a number or auto",
    "replications: 0": "replications: must be greater than or equal to 1",
    "replications: 2.5": "replications: must be a valid integer",
    "replications: true": "replications: must be a number",
    "seed: -1": "seed: must be greater",
    "particles: []": "particles: is empty",
    "particles: [8, 8]": "particles: 8 is listed 2 times",
    "exceedances: [.nan]": "exceedances.0: must be",
    "name: ../up": "name: '../up' cannot name the results folder",
    "records: flow.csv": "records: must be like",
    "records: {simulate: 1}": "records.steps: is required",
    "records: {simulate: 1, files: [a.csv]}": "records.simulate: cannot be combined with files",
    "records: {steps: 5, columns: [y]}": "records.columns: applies only to records that are read from files",
    "records: {steps: 5, horizon: 1}": "records.horizon: applies in continuous time only",
    "model: benes": "records.horizon: is required",
    "model: benes\nrecords: {steps: 10, horizon: 1, report_every: 0.3}": (
        "records.report_every: 0.3 must divide"
    ),
    "functionals: [max(x, 0)]": 'functionals: "max(x" lacks a ")"; put quotes',
    "functionals: [x.real]": 'functionals: "x.real": ',
}


@pytest.mark.parametrize("lines", REFUSED)
def test_a_refusal_names_file_key_and_remedy(desk, lines):
    assert desk.refusal(lines).startswith(REFUSED[lines])


def test_several_problems_are_told_at_once(desk):
    problems = desk.refusal("seed: a\nreplications: 0").splitlines()
    assert [line.partition(":")[0] for line in problems] == ["seed", "replications"]


def test_alpha_is_checked_at_every_particle_count(desk):
    refusal = desk.refusal(**DIFFUSION, filters={"a": {"alpha": "n/16", "beta": 1}})
    assert refusal.startswith("filters.a.alpha: ") and "n = 32" in refusal


@pytest.mark.parametrize(
    ("line", "limit", "shown"),
    [
        ("particles: [{}]", 2**27, "2^27"),
        ("replications: {}", 10**7, "10^7"),
        ("records: {{steps: {}}}", 10**7, "10^7"),
        ("seed: {}", 2**64 - 1, "2^64 - 1"),
    ],
)
def test_a_limit_is_allowed_and_one_more_is_refused_by_name(desk, line, limit, shown):
    desk.load(line.format(limit))
    for beyond in (limit + 1, "1e30"):
        assert f"is above the limit of {shown}" in desk.refusal(line.format(beyond))


def test_the_limit_on_dimension(desk):
    model = {"name": "linear_gaussian", "parameters": {"initial_mean": [0] * 4097}}
    assert "4096" in desk.refusal(model=model)


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "is empty"), ("- a\n- b", "is not a study file"), ("kind: slurm", "is a cluster file")],
)
def test_files_that_are_no_study(desk, content, message):
    with pytest.raises(PfcoreError, match=f"my.yaml: {message}"):
        load_study(desk.write("my.yaml", content))


def test_paths_that_lead_to_no_study(desk):
    desk.load()
    for source, message in [
        (desk.folder / "my.yml", 'no such file; did you mean "my.yaml"'),
        (desk.folder, "is a folder"),
        (desk.text(), "is not a path"),
        (None, "a study is the path"),
    ]:
        with pytest.raises(PfcoreError, match=message):
            load_study(source)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        DIFFUSION,
        {"model": VECTOR, "filters": {"a": {"threshold": 0.1}}, "exceedances": [1]},
        {"records": {"files": ["y.csv"], "gaps": "missing"}},
        {"model": "linear_gaussian", "sweep": {"model.parameters.initial_mean": [0, [0, 0]]}},
    ],
)
def test_the_resolved_study_is_json_and_loads_as_the_same_study(desk, keys):
    desk.write("y.csv", "y\n1.5\n2\n")
    study = desk.load(**keys)
    resolved = json.loads(json.dumps(study.resolved(), allow_nan=False))
    assert resolved == study.resolved()
    assert resolved.pop("continuous") is (keys is DIFFUSION)
    assert resolved.pop("vector_state") is (keys.get("model") is VECTOR)
    again = load_study(desk.write("again.yaml", json.dumps(resolved)))
    assert [(part.identity, part.resolved()) for part in again.substudies()] == [
        (part.identity, part.resolved()) for part in study.substudies()
    ]


def test_the_resolved_study_has_no_absolute_path(desk):
    model, record = desk.write("walk.py", desk.walk), desk.write("y.csv", "y\n1.5\n2\n")
    resolved = desk.load(model=f"{model}:Walk", records={"files": [str(record)]}).resolved()
    assert resolved["model"] == {"name": "walk.py:Walk", "parameters": {"noise": 1.0}}
    assert resolved["records"] == {"files": ["y.csv"], "steps": 2}


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "other", "particles": [9], "replications": 7, "moments": [3], "functionals": ["x**2"]},
        {"filters": {"a": {"resampling": "systematic"}}, "reference": "particle", "exceedances": [1]},
        {"records": {"simulate": 4, "steps": 5}},
        {"model": {"name": "growth", "parameters": {"process_variance": 10}}},
        {"model": Growth()},
    ],
)
def test_identity_survives_what_invalidates_no_replication(desk, keys):
    assert desk.mapping(**keys).identity == desk.load().identity


def test_identity_follows_model_parameters_records_and_seed(desk):
    desk.write("a.csv", "y\n1\n2\n3\n4\n5\n")
    desk.write("b.csv", "y\n1\n2\n3\n4\nNA\n")
    changes = [
        {},
        {"seed": 1},
        {"model": "linear_gaussian"},
        {"model": {"name": "growth", "parameters": {"process_variance": 11}}},
        {"records": {"steps": 6}},
        {"records": {"files": ["a.csv"]}},
        {"records": {"files": ["b.csv"]}},
        DIFFUSION,
        DIFFUSION | {"records": {"steps": 100, "horizon": 4}},
        DIFFUSION | {"records": {"steps": 100, "horizon": 2, "report_every": 1}},
    ]
    assert len({desk.load(**keys).identity for keys in changes}) == len(changes)


def test_identity_is_the_hash_by_which_earlier_releases_stored_results(desk):
    facts = (
        '[["growth"], {"initial_variance": 5.0, "observation_variance": 1.0, "process_variance": 10.0}, '
        "0, 5, null]"
    )
    assert desk.load().identity == hashlib.sha256(facts.encode()).hexdigest()
