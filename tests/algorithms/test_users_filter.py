"""A filter of the user's own, on a Model and on an ArrayModel."""

import numpy as np
import pytest

import pfcore
from pfcore.models import Benes, LinearGaussian

FILTER = """\
import numpy as np


def run(observations, n_particles, rng, model, functionals, power=1.0):
    x, means, log_likelihood = model.initial(n_particles, rng), [], 0.0
    for t, y in enumerate(observations):
        x = model.transition(x, t, rng)
        weights = np.exp(power * model.log_likelihood(x, y, t + 1))
        log_likelihood += np.log(weights.mean())
        means.append(weights @ functionals(x) / weights.sum())
        x = x[np.searchsorted(weights.cumsum(), np.sort(rng.random(n_particles)) * weights.sum())]
    return {"estimate": means, "log_likelihood": log_likelihood}
"""
ARRAYS = """\
import pfcore


class Walk(pfcore.ArrayModel):
    def initial(self, n, rng):
        return rng.normal(size=n)

    def transition(self, x, t, rng):
        x *= 0.9
        return x + rng.normal(size=len(x))

    def log_likelihood(self, x, y, t):
        return -0.5 * (y - x) ** 2 - 0.9189385332046728
"""
Y = [1.0, -0.5, 1.2]


@pytest.mark.parametrize("model", ["linear_gaussian", "walk.py"])
def test_only_the_right_filter_is_confirmed(desk, client, model, without_figures):
    desk.write("mine.py", FILTER), desk.write("walk.py", ARRAYS), desk.write("y.csv", "y\n1\n-0.5\n1.2\n")
    filters = {
        "right": {"algorithm": "mine.py:run"},
        "tempered": {"algorithm": "mine.py:run", "options": {"power": 0.5}},
    }
    keys = {"particles": [16, 64, 256, 1024], "replications": 500, "moments": [2]}
    desk.write("my.yaml", desk.text(model=model, records={"files": ["y.csv"]}, filters=filters, **keys))
    summary = pfcore.run_study(desk.path, results=desk.folder / "out", client=client)["summary"]
    assert summary["verdict"].squeeze().values.tolist() == ["confirmed", "slower"]
    assert not summary["has_prediction"].any()


def test_it_is_given_what_it_asks_for():
    seen = []

    def run(observations, n_particles, seed, model, functionals, shift, unused=7):
        seen.append((observations.copy(), n_particles, seed, model.initial_mean.tolist(), shift[:], unused))
        observations += 1
        shift.append(0)
        return functionals(np.full((3, 2), 2.0))

    model = LinearGaussian(initial_mean=[1, 2], dimension=2)
    runs = pfcore.run_filter(
        model, np.zeros((3, 2)), 5, 2, functionals=["x[0]", "x[1]**3"], algorithm=run, options={"shift": [1]}
    )
    assert runs.estimate[0, 0].values.tolist() == [2, 8] and (runs.status == 1).all()
    assert runs.log_likelihood.isnull().all() and runs.ess.isnull().all()
    for observations, n, seed, *rest in seen:
        assert not observations.any() and n == 5 and 0 <= seed < 2**32 and rest == [[1, 2], [1], 7]
    assert seen[0][2] != seen[1][2]


def test_a_diffusion_is_given_as_euler_steps(desk):
    y = pfcore.simulate(Benes(), 40, horizon=1).observation
    grid = {"horizon": 1, "report_every": 0.5}
    runs = pfcore.run_filter(Benes(), y, 4000, 16, algorithm=f"{desk.write('mine.py', FILTER)}:run", **grid)
    exact = pfcore.exact_filter(Benes(), y, **grid).expectation
    np.testing.assert_allclose(runs.estimate.mean("replication"), exact, atol=0.15)


def test_a_likelihood_of_zero_is_a_collapse():
    def run():
        return {"estimate": [1.0, np.nan, np.nan], "log_likelihood": -np.inf}

    assert pfcore.run_filter(LinearGaussian(), Y, 4, algorithm=run).status.item() == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "x = model.transition",
            "x = 1 / 0 + model.transition",
            r"ZeroDivisionError.*\n  mine.py, line 7: x = 1 / 0",
        ),
        ("(x, t, rng)", "(x, t + 9, rng)", r"takes t from 0 to 4.*\n  mine.py, line 7"),
        (
            '"estimate": means',
            '"estimate": means[1:]',
            r"shape \(4, 1\), but it must be \(5,\).*\n  mine.py, line 4",
        ),
        ("means.append(", "means.append(np.nan * ", r"an estimate of NaN at time 1.*\n  mine.py, line 4"),
        ('"log_likelihood":', '"loglikelihood":', 'did you mean "log_likelihood"'),
        ("return {", "{", "returned no estimates"),
        (
            "n_particles, rng,",
            "n_particle, rng,",
            r'asks for "n_particle".*"n_particles"\?\n  mine.py, line 4',
        ),
        ("power=1.0", "powr=1.0", 'options.power: mine.py:run takes no such argument; did you mean "powr"'),
        ("def run", "def go", "mine.py defines no function run; choose from go"),
        ("import numpy as np", "import numpy as", "mine.py, line 1: SyntaxError"),
    ],
)
def test_a_fault_is_named_before_any_work(desk, old, new, message):
    desk.write("mine.py", FILTER.replace(old, new))
    with pytest.raises(pfcore.PfcoreError, match=message):
        desk.load(
            model="linear_gaussian", filters={"mine": {"algorithm": "mine.py:run", "options": {"power": 1}}}
        )


def test_a_generator_of_its_own_is_warned_of(desk):
    desk.write("mine.py", "import numpy as np\ndef run():\n    return np.random.default_rng().random(5)\n")
    with pytest.warns(pfcore.PfcoreWarning, match="other numbers on each call"):
        desk.load(filters={"mine": {"algorithm": "mine.py"}})


def test_its_fingerprint_follows_its_code_and_data_but_not_its_comments(desk):
    def fingerprint(comment="", scale="2", body="x", other="0"):
        desk.write("helper.py", f"def scaled(x):\n    return {body} * SCALE\nSCALE = {scale}\n")
        code = f"import helper\n{comment}\ndef run(observations):\n    return helper.scaled(observations)\n"
        desk.write("mine.py", code + f"def other():\n    return {other}\n")
        return desk.load(filters={"mine": {"algorithm": "mine.py:run"}}).algorithms["mine"].fingerprint()

    first = fingerprint()
    assert first == fingerprint(comment="# a note", other="1")
    assert first != fingerprint(scale="3") and first != fingerprint(body="-x")
