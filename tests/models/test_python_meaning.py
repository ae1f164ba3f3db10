"""A graph gives Python's value, or is refused: when it is traced, or by the check against Python."""

import itertools
import math
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pfcore
from pfcore.compiler.models.check import check_against_python
from pfcore.compiler.models.methods import NotTraceable
from pfcore.compiler.models.traced import trace_model
from pfcore.distributions import Categorical, Independent, Normal
from pfcore.errors import ModelError
from pfcore.models import BUILT_IN
from pfcore.models.calling import check_pure
from pfcore.models.record import Clock, Record

RECORD = Record(np.linspace(0, 20, 40)[:, None])
FRAME = pd.DataFrame({"u": np.arange(50.0) ** 0.5})
YEARS = FRAME.set_axis(range(2000, 2050))


def walk(mean=lambda x, t: x, **members):
    laws = {
        "initial": lambda self: Normal(0.0, 1.0),
        "transition": lambda self, x, t: Normal(mean(x, t), 1.0),
        "observation": lambda self, x, t: Normal(x, 1.0),
    }
    return type("Mine", (pfcore.Model,), laws | members)()


def mismatch(model, record=RECORD, methods=()):
    return check_against_python(model, trace_model(model), record, methods)


def clipped(x, t):
    a = np.array([x, -x, 1.0])
    a[a < 0] = 0
    return a.sum()


def filled(x, t):
    a = np.zeros(3)
    a[t % 3] = x
    return a @ np.array([1, 2, 3]) + np.array([x, 2.5], dtype=int).sum()


def many_ifs(x, t):
    total = 0.0
    for k in range(40):
        if x > k / 2:
            total += 0.01 * k
    return total


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, t: x + np.isscalar(x) + isinstance(x + 0.5, float) + hasattr(x, "__iter__"),
        lambda x, t: x + (x.__class__.__name__ == "float"),
        lambda x, t: x + (type(t) == int) + (type(t) is float) + (int is int),  # noqa: E721
        lambda x, t: special.expit(x) + special.ndtr(x) + special.gammaln(1 + x * x) + special.j0(x),
        lambda x, t: t // 0.1 + t % 0.1 + divmod(t, 3)[0],
        lambda x, t: FRAME["u"][t] + FRAME["u"].values[t - 1] + FRAME.u.iloc[t] + YEARS.loc[2000 + t, "u"],
        lambda x, t: FRAME.iloc[t - 1]["u"] + 2 * FRAME.iloc[t].u + 4 * YEARS.loc[2000 + t]["u"],
        lambda x, t: (0, x, -1)[t % 3] + [[1, 2], [3, x]][t % 2][int(x > 0)] + {0: 1.0, 1: x}[t % 2],
        lambda x, t: x + sum(0.01 * k for k in range(5 * t) if k % 2),
        clipped,
        filled,
        many_ifs,
    ],
)
def test_these_are_traced_and_equal_python(mean):
    assert mismatch(walk(mean)) is None


def guarded(x, t):
    try:
        return math.log(x)
    except ValueError:
        return 0.0


def aliased(x, t):
    one, two = [1.0], [2.0]
    for k in range(2):
        chosen = one if x > k else two
    chosen[0] += 5
    return one[0]


def hidden(x, t):
    try:
        return float(special.logsumexp([x, 1.0]))
    except:  # noqa: E722
        return 0.0


@pytest.mark.parametrize(
    ("mean", "cause"),
    [
        (lambda x, t: 1.0 if (x > 0) is True else 0.0, "`is`"),
        (lambda x, t: len(str(t)), "into text"),
        (lambda x, t: len(f"{x:.0f}"), "into text"),
        (lambda x, t: isinstance(t if x > 0 else x, int) + isinstance(max(x, t), int), "type of a number"),
        (lambda x, t: (t + 3) ** 40 % 7, "integers that may pass"),
        (lambda x, t: x + ~(x > 0), "applies ~"),
        (lambda x, t: pd.isna(x), "isna of pandas"),
        (lambda x, t: len([k for k in range(t)]), "plain integer"),  # noqa: C416
        (aliased, "second name"),
        (guarded, "catches errors"),
        (hidden, "cannot be compiled"),
    ],
)
def test_these_are_left_to_python(mean, cause):
    with pytest.raises(NotTraceable, match=f"Mine.transition.*{cause}.*\n  test_python_meaning.py, line"):
        trace_model(walk(mean))


def test_a_state_may_be_an_index():
    def transition(self, x, t):
        return Independent(Categorical([[0.9, 0.1], [0.5, 0.5]][x[0]]), Normal(x[1] + ~(x[1] > 0), 1))

    model = walk(
        initial=lambda self: Independent(Categorical([1, 1]), Normal(0, 1)),
        transition=transition,
        observation=lambda self, x, t: Normal(x[1], 1),
    )
    assert mismatch(model) is not None


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_models_equal_python(name):
    model = type("Mine", (BUILT_IN[name],), {"__module__": __name__})()
    clock = Clock(horizon=1.0, steps=40) if isinstance(model, pfcore.Diffusion) else None
    record = Record(RECORD.observations / 10, clock=clock)
    assert mismatch(model, record) is None
    assert mismatch(model, record, ("proposal", "lookahead")) is None


CALLS, COUNTER, LAST = 0, itertools.count(), [0.0]


def counting(x, t):
    global CALLS
    CALLS += 1
    return x + CALLS


@pytest.mark.parametrize("mean", [counting, lambda x, t: next(COUNTER), lambda x, t: LAST.append(x)])
def test_keeping_state_is_refused_outright(mean):
    with pytest.raises(ModelError, match=r"keeps nothing|another result") as caught:
        trace_model(walk(mean))
    assert not isinstance(caught.value, NotTraceable)


def test_kept_state_is_found_in_plain_python_too():
    def remembering(x, t):
        before, LAST[0] = LAST[0], x
        return x + before * (t > 0)

    check_pure(walk(hidden), RECORD)
    with pytest.raises(ModelError, match=r"Mine.transition gives another result"):
        check_pure(walk(remembering), RECORD)


def test_an_edited_file_is_not_taken_for_the_code_that_runs(tmp_path):
    text = "def mean(x, t):\n    for _ in range(3):\n        x -= 2\n    return x\n"
    (path := tmp_path / "edited.py").write_text(text)
    mean = runpy.run_path(str(path))["mean"]
    path.write_text(text.replace("-= 2", "-= 1"))
    assert mismatch(walk(mean)) is None


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("while x > 3:\n  x -= 2\n return x", "no source"),
        ("return (x > 0) is True", "`is`"),
        ("try:\n  return 1 / x\n except ZeroDivisionError:\n  return 0", "catches errors"),
        ("return [x, 1.0, -x][t % 3 - 1] + (1, x)[int(x)]", None),
    ],
)
def test_code_without_a_source_file_is_right_or_refused(body, cause):
    exec(f"def mean(x, t):\n {body}", scope := {"__name__": "typed_in"})
    if cause is None:
        assert mismatch(walk(scope["mean"])) is None
    else:
        with pytest.raises(NotTraceable, match=cause):
            trace_model(walk(scope["mean"]))


def test_an_index_error_on_a_path_that_no_particle_takes_is_no_fault():
    def mean(x, t):
        items = [x] if x > 0 else []
        return items[0] if x > 1 else 0.0

    assert mismatch(walk(mean)) is None
