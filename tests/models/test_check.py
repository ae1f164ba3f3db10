"""The check against Python finds a fault of the machine code, wherever in a model it lies.

The fault is planted in the code generator, which is made to call cosh for sinh. NumPy would not show it.
"""

import math

import numpy as np
import pytest

import pfcore
from pfcore.compiler.models import check
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.simd import passes, translation
from pfcore.distributions import Distribution, Independent, Laplace, Normal, Poisson
from pfcore.models.record import Record

RECORD = Record(np.ones((30, 1)), covariates={"rain": np.ones(30)})


@pytest.fixture
def plant(monkeypatch):
    def planted():
        monkeypatch.setattr(passes, "_routine", passes._routine.__wrapped__)
        monkeypatch.setitem(translation._C_NAMES, "sinh", "cosh")

    return planted


def model_with(**members):
    laws = {
        "initial": lambda self: Normal(0.0, 1.0),
        "transition": lambda self, x, t: Normal(x / 2, 1.0),
        "observation": lambda self, x, t: Normal(x, 1.0),
    }
    return type("Mine", (pfcore.Model,), laws | members)


def checked(model, record=RECORD):
    traced = trace_model(model, record)
    return check.check_against_python(model, traced, record), traced.unreached


def marked(x):
    return math.sinh(math.sin(x))


def in_a_loop(self, x, t):
    for k in range(t % 5):
        if x + k < -7777.5:
            x = marked(x)
    return Normal(x, 1)


def in_a_substep(self, x, t, time, dt, rng):
    return marked(x) if 1900.25 < time < 1900.26 and rng.poisson(0.1) == 9 else x + dt * rng.normal()


def after_draws(self, x, t, rng):
    z = rng.normal() + (rng.normal() if x > 0 else 0)
    return marked(x) if rng.random() < 1e-9 and z > 9 else z


class Skewed(Distribution):
    centre: float

    def draw(self, noise):
        return self.centre + noise.normal()

    def log_density(self, value):
        return marked(value) if value - self.centre > 1e4 else -abs(value - self.centre)


class Spiked(Skewed):
    def draw(self, noise):
        return marked(self.centre) if noise.uniform() > 1 - 1e-7 else self.centre

    def log_density(self, value):
        return 0.0


RARE = {
    "a time": {"transition": lambda self, x, t: Normal(marked(x) if t == 100_000 else x, 1)},
    "a period": {"transition": lambda self, x, t: Normal(marked(x) if t % 365 == 359 and x > 50 else x, 1)},
    "a window": {"observation": lambda self, x, t: Normal(marked(x) if abs(3 * x - 41) < 1e-3 else x, 1)},
    "np.where": {"observation": lambda self, x, t: Normal(np.where(t == 777, marked(x), x), 1)},
    "a covariate": {
        "transition": lambda self, x, t, u: Laplace(marked(x), 1) if u["rain"] > 900 else Normal(x, 1)
    },
    "a loop": {"transition": in_a_loop},
    "a sub-step": {"transition": None, "step": in_a_substep, "max_dt": 0.1},
    "draws": {"transition": after_draws},
    "a density": {"observation": lambda self, x, t: Skewed(x)},
    "a law's draw": {"transition": lambda self, x, t: Spiked(x) if t == 55 else Normal(x, 1)},
    "a long state": {
        "initial": lambda self: Normal(np.zeros(40), 1),
        "transition": lambda self, x, t, rng: rng.normal(x / 2 + (marked(x[3]) if x.min() > 500 else 0), 1),
        "observation": lambda self, x, t: Normal(x[0], 1),
    },
}


@pytest.mark.parametrize("place", RARE)
def test_a_fault_on_a_rare_side_is_found(plant, place):
    assert checked(model_with(**RARE[place])()) == (None, ())
    plant()
    assert "differs from plain Python when compiled" in checked(model_with(**RARE[place])())[0].message


def test_a_side_that_cannot_be_reached_is_named():
    mismatch, (sentence,) = checked(model_with(transition=lambda self, x, t: Normal(x * x < 0 and x, 1))())
    assert mismatch is None
    assert sentence.startswith(
        "Mine.transition: the check found no input where this test is true\n  test_check"
    )


def test_the_verdict_does_not_depend_on_earlier_calls(plant, monkeypatch):
    def transition(self, x, t, u):
        return Normal(marked(x) if x < self.floor - u["rain"] else x, 1)

    def messages(*settings):
        kind = model_with(transition=transition, floor=-1e3, __annotations__={"floor": float})
        records = (
            Record(RECORD.observations, covariates={"rain": np.full(30, rain)}) for _, rain in settings
        )
        return [checked(kind(floor), record)[0] for (floor, _), record in zip(settings, records, strict=True)]

    plant()
    forwards = messages((-1e9, 1.0), (0.5, 1.0), (0.5, 1e6))
    assert all(forwards) and forwards == messages((0.5, 1e6), (0.5, 1.0), (-1e9, 1.0))[::-1]


def test_new_parameters_and_observations_need_no_new_check(monkeypatch):
    kind = model_with(transition=lambda self, x, t: Normal(self.a * x, 1), __annotations__={"a": float})
    checked(kind(0.3))
    monkeypatch.setattr(check, "_check", None)
    assert checked(kind(0.7), Record(np.zeros((50, 1)))) == (None, ())


def chaotic(x):
    z = 1 / (2 + x * x)
    for _ in range(150):
        z = 2.59 * z - 2.59 * z**3
    return z + (math.log(math.exp(x)) > x)


def countdown(self, x, t, rng):
    n = x[0]
    while n != 0:  # it never ends at a negative count
        n -= 1
    return rng.poisson(3), n + (Normal(0, 1) if x[1] > 0 else Poisson(2)).sample(rng)


@pytest.mark.parametrize(
    "members",
    [
        {"transition": lambda self, x, t: Normal(chaotic(x), 1)},
        {"transition": lambda self, x, t: Normal(math.floor(math.exp(math.log(t + 1))), 1)},
        {
            "initial": lambda self: Independent(Poisson(3), Normal(0, 1)),
            "transition": countdown,
            "observation": lambda self, x, t: Normal(x[1], 1),
        },
    ],
)
def test_chaos_jumps_and_impossible_states_are_no_mismatch(members):
    assert checked(model_with(**members)())[0] is None
