"""The keys that state a question: `goal`, `at`, a filter's own `model`, and the notices of a study."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pfcore
from pfcore.design.in_process import summary_in_process
from pfcore.distributions import Independent, Normal
from pfcore.models import Matrix, Positive, Vector
from pfcore.storage.layout import layout_of
from pfcore.study.datasets import make_records
from pfcore.study.loading import load_study

LINEAR = {"model": "linear_gaussian"}


class Full(pfcore.Model):
    state_names = ("drift", "level")
    sd: Positive = 1.0
    gains: Vector = (1.0, 1.0)
    unused: Matrix = ((1.0, 0.0), (0.0, 1.0))

    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(0.0, 1.0))

    def transition(self, x, t):
        return Independent(Normal(x[0], 0.1), Normal(self.gains[0] * x[0] + self.gains[1] * x[1], 0.2))

    def observation(self, x, t):
        return Normal(x[1], self.sd)


class Reduced(pfcore.Model):
    state_names = ("level",)
    step_sd: float = 0.2

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(x, self.step_sd)

    def observation(self, x, t):
        return Normal(x, 1.0)


def test_a_goal_sets_the_defaults_that_follow_from_it(desk):
    assert desk.load().goal == "rate" and desk.load().verdicts
    error, likelihood = desk.load(goal="error"), desk.load(goal="likelihood")
    assert not error.verdicts and error.reference.method == "auto"
    assert not likelihood.verdicts and likelihood.reference.method == "none"
    assert desk.load(goal="likelihood", reference="grid").reference.method == "grid"
    assert "goal" in desk.refusal(goal="speed")
    assert layout_of(likelihood) == layout_of(desk.load())  # so a new goal computes no replication again


def test_a_budget_without_effect_is_reported(desk):
    with pytest.warns(pfcore.PfcoreWarning, match="budget of 5m has no effect"):
        assert "no effect" in desk.load(budget="5m").resolved()["notices"][0]
    with warnings.catch_warnings(action="error"):
        assert "notices" not in desk.load(budget="5m", replications="auto").resolved()


@pytest.mark.parametrize(
    ("sweep", "differ"),
    [
        ({"model.parameters.transition_matrix": [0.5, 0.9]}, True),
        ({"seed": [1, 2]}, True),
        ({"filters.bootstrap.resampling": ["systematic", "residual"]}, False),
    ],
)
def test_a_sweep_says_so_if_its_values_have_different_records(desk, sweep, differ):
    study = desk.load(**LINEAR, sweep=sweep)
    first, second = (make_records(part)["observation"] for part in study.parts)
    assert first.equals(second) != differ
    assert ("different records" in "".join(study.resolved().get("notices", []))) == differ


@pytest.mark.parametrize(
    "content",
    [
        "sd,gains[1]\n0.5,2\n3,0.25\n0.5,2\n",
        ",sd,gains[1]\n0,0.5,2\n1,3,0.25\n2,0.5,2.0\n",
        '"","sd","gains[1]"\r\n"1",0.5,2\r\n"2",3,0.25\r\n"3",0.5,2\r\n',
        "\ufeffsd;gains[1]\n0,5;2\n3;0,25\n0,500;2",
        "# draws of chain 1\n\nsd\tgains[1]\n5e-1\t2\n\n3\t.25\n0.5\t2\n",
        "sd gains[1]\n0.5 2\n3 0.25\n0.5 2\n".encode("utf-16"),
    ],
)
def test_a_table_of_points_is_read(desk, content):
    study = desk.mapping(model=Full, at=desk.write("draws.csv", content))
    assert [(part.model.sd, *part.model.gains) for part in study.parts] == [(0.5, 1, 2), (3, 1, 0.25)]
    assert study.resolved()["points"]["rows"] == [1, 2] and study.resolved()["points"]["repeats"] == [2, 1]


def test_the_points_share_the_records_of_the_studys_own_model(desk):
    table = pd.DataFrame({"sd": [0.5, 3.0], "unused[0, 1]": [1, 2]})
    study, plain = desk.mapping(model=Full, at=table), desk.mapping(model=Full)
    assert all(make_records(part).equals(make_records(plain)) for part in study.parts)
    assert study.parts[1].model.unused.tolist() == [[1, 2], [0, 1]] and "notices" not in study.resolved()
    # Results of a point belong to the records too, and the stored description makes the same study.
    other = desk.mapping(model=Full(sd=2.0), at=table)
    assert len({part.identity for part in (*study.parts, *other.parts, plain)}) == 5
    again = load_study(study.resolved() | {"model": Full})
    assert [(p.identity, p.folder) for p in again.parts] == [(p.identity, p.folder) for p in study.parts]


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("sd,sigma\n1,2\n", r'row 1 \(line 2\): unknown column "sigma"'),
        ("sd\n1\n2\n-1\n", r"row 3 \(line 4\): sd: "),
        ("sd\nlarge\n2\n", r"row 1 \(line 2\): sd: "),
        ("sd\n1\ninf\n", r"row 2 \(line 3\): sd: "),
        ("sd,gains[0]\n1,1\n2,\n", r"row 2 \(line 3\): gains\[0\]: the value is missing"),
        ("sd\n1\nNA\n2\n", r"row 2 \(line 3\): sd: the value is missing"),
        ("gains[2]\n1\n", "no such entry"),
        ("sd,sd\n1,2\n", 'two columns "sd"'),
        ("1,2\n3,4\n", 'unknown column "1"'),
        ("sd\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(desk, content, problem):
    with pytest.raises(pfcore.PfcoreError, match=f"^at: .*draws.csv: .*{problem}"):
        desk.mapping(model=Full, at=desk.write("draws.csv", content))


def test_a_value_that_only_a_law_refuses_is_refused_with_its_row(desk):
    with pytest.raises(pfcore.PfcoreError, match=r"^at: row 2 \(index b\): "):
        desk.mapping(model=Reduced, at=pd.DataFrame({"step_sd": [1, -1]}, index=["a", "b"]))
    assert "not both" in desk.refusal(at=[{"process_variance": 1}], sweep={"seed": [1, 2]})


def test_a_filter_with_its_own_model_runs_that_model_on_the_same_records(desk):
    filters = {"full": {}, "reduced": {"model": Reduced}}
    study = desk.mapping(model=Full, filters=filters, particles=[64, 256, 1024], replications=50)
    assert study.functionals == ["level"]
    record = study.records.at(records := make_records(study), 0)
    own = study.algorithms["reduced"].run(record, 64, np.arange(3), study.seed).values["estimate"]
    np.testing.assert_array_equal(
        own, pfcore.run_filter(Reduced(), records["observation"][0], 64, 3)["estimate"]
    )

    top = summary_in_process(study).isel(record=0, n_particles=-1).sel(functional="level")
    one, other = (
        pfcore.exact_filter(model, records["observation"][0], functionals=["level"])
        for model in (Full(), Reduced())
    )
    gap = np.sqrt(((one["expectation"] - other["expectation"]) ** 2).mean()).item()
    reduced = top.sel(filter="reduced", baseline="full", order=2)
    assert np.sqrt(reduced["squared_bias"]) == pytest.approx(gap, rel=0.1)
    assert reduced["moment_ratio_low"] > 1 and "its own model" in reduced["reason"].item()
    assert not reduced["has_prediction"]


def test_stored_results_follow_the_filters_own_model(desk):
    def key(model):
        return layout_of(desk.load(model="walk.py", filters={"one": {"model": model}})).filter_keys

    desk.write("walk.py", desk.walk)
    desk.write("other.py", desk.walk.replace("2.0", "3.0"))
    plain, first = key(None), key("other.py")
    assert key("walk.py") == plain != first != key({"name": "other.py", "parameters": {"noise": 2}})
    desk.write("other.py", desk.walk.replace("2.0", "4.0"))
    assert key("other.py") != first


def test_an_own_model_can_be_swept(desk):
    desk.write("walk.py", desk.walk)
    study = desk.load(
        filters={"one": {"model": "walk.py"}}, sweep={"filters.one.model.parameters.noise": [1, 2]}
    )
    assert len({layout_of(part).filter_keys[0] for part in study.parts}) == 2
    assert "notices" not in study.resolved()


@pytest.mark.parametrize(
    ("keys", "own", "problem"),
    [
        ({"functionals": ["drift"]}, {}, "model: .*drift.*matched by name"),
        ({"functionals": ["x[0]"]}, {}, r"model: .*x\[0\].*matched by name"),
        ({}, {"parameters": {"step_sd": 1}}, "parameters: this filter has its own model"),
        ({}, {"model": "benes"}, "model: must be a model in discrete time"),
        ({}, {"model": "nowhere.py"}, "model: .*no such file"),
        ({}, {"model": {"name": "linear_gaussian", "parameters": {"dimension": 2}}}, "model: .*2 channels"),
    ],
)
def test_an_own_model_that_does_not_fit_is_refused(desk, keys, own, problem):
    with pytest.raises(pfcore.PfcoreError, match=f"^filters.reduced.{problem}"):
        desk.mapping(model=Full, filters={"reduced": {"model": Reduced} | own}, **keys)


@pytest.mark.parametrize(
    "page", ["particles-for-an-error", "particles-for-a-likelihood", "comparing-filters"]
)
def test_the_study_files_of_the_guides_are_valid(desk, page):
    text = (Path(__file__).parents[2] / f"docs/{page}.md").read_text(encoding="utf-8")
    files = [desk.write(*found) for found in re.findall(r'```\w+ title="(.+)"\n([^`]*)```', text)]
    studies = [load_study(path) for path in files if path.suffix == ".yaml"]
    assert studies and all(study.goal != "rate" for study in studies)
