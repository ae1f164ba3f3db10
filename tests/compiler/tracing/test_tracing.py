"""Traced and compiled, a function gives what plain Python gives."""

import dataclasses
import enum
import functools
import math
import pickle
from math import atan2, exp

import numba
import numpy as np
import pytest
from compiled import compile_function

from pfcore.compiler.tracing.adapting import traced
from pfcore.compiler.tracing.graph import Untraceable, freeze, symbol
from pfcore.errors import PfcoreError

X, T = symbol("x"), symbol("t")
TABLE = [0.5, -1.0, 2.0, 4.0]
MATRIX = np.array([[1.0, 2.0], [0.0, -1.0]])


def saturate(value, limit=1.5):
    if value > limit:
        return limit
    return -limit if value < -limit else value


@numba.njit
def compiled_helper(value):
    return value * math.tanh(value)


def nested_branches(x, t):
    if x > 0 and t % 2 == 0:
        y = math.sqrt(x)
    elif -1 < x <= 0 or not t:
        y = exp(x)
    else:
        y = saturate(x) + saturate(3 * x, limit=2)
    return y + (x > 1)


def a_loop_on_the_state(x, t):
    while x > math.pi:
        x -= 2 * math.pi
    for k in range(1, 4):
        x += math.cos(k * t) / k
    return x


def builtins_and_rounding(x, t):
    return max(x, t, 0.5) - min([x, 1]) + abs(x) ** 1.5 + int(x) + round(x) + x // 0.7 + x % 0.7 + float(t)


def tables(x, t):
    return TABLE[t] * x + TABLE[-1 - t] + MATRIX[int(x > 0), t % 2] + {0: 1.0, 1: 5.0}[0]


def arrays(x, t):
    state = MATRIX @ np.array([x, t]) + np.ones(2)
    moved = np.zeros(2)
    moved[0] = np.linalg.norm(state)
    moved[1] = np.sum(np.clip(state, -1, 2) ** 2)
    return moved.dot(moved) + np.where(x > 0, np.exp(-x), np.interp(x, [-2, 0], [1, 3]))


def other_functions(x, t):
    return atan2(x, t - 1.5) + math.erf(x) + math.log(2 + abs(x), 10) + math.hypot(x, t) + compiled_helper(x)


def many_branches(x, t):
    return sum(saturate(x + k * t) for k in range(30))


HOLIDAYS, PUSHES, BY_PAIR = {0, 3}, {1: 0.5, 2: -2.0}, {(0, 1): 4.0, (1, 1): 8.0}
RULES = {0: 1.0, 1: 2.0, 2: 3.0, 3: 5.0, "name": 7.0}


def sets_and_dicts(x, t, pushes=PUSHES):
    y = x * (t in {1, 2}) + (t not in HOLIDAYS) + pushes.get(t, 0) + RULES[t] * RULES["name"]
    if t in PUSHES and isinstance(t, int) and isinstance(x, float):
        y += PUSHES[t] * x
    return y + (PUSHES.get(t) or 11) + BY_PAIR.get((x > 0, t), 0.25)


class Spring:
    stiffness = 2.0

    @classmethod
    def force(cls, x):
        return cls.stiffness * math.sin(x)

    @staticmethod
    def damping(x):
        return math.exp(-abs(x))

    def __call__(self, x):
        return math.cos(x) + self.force(x)


@functools.cache
def cached(x, gain=1.0):
    return gain * math.atan(x)


SPRING, DOUBLED = Spring(), functools.partial(cached, gain=2.0)
FORCE = SPRING.force


def helpers_of_every_kind(x, t):
    return (
        Spring.force(x) + Spring.damping(t) + SPRING(x) * isinstance(SPRING, Spring) + FORCE(t) + DOUBLED(x)
    )


class Mode(enum.Enum):
    LOW, HIGH = 1, 2

    def gain(self):
        return 3.0 * self.value


@dataclasses.dataclass(frozen=True)
class Gate:
    level: float

    def __bool__(self):
        return self.level > 0


MODE, SHUT, GAINS, SAME_SPRING = Mode.HIGH, Gate(0.0), {Gate(0.0): 5.0}, SPRING


def helpers_compared(x, t):
    tests = [MODE is Mode.HIGH, MODE == Mode.HIGH, SPRING is SAME_SPRING, Gate(0.0) == SHUT, not SHUT]
    return x * sum(2**k * test for k, test in enumerate(tests)) + GAINS.get(SHUT, 0) + MODE.gain()


@pytest.mark.parametrize(
    "function",
    [
        nested_branches,
        a_loop_on_the_state,
        builtins_and_rounding,
        tables,
        arrays,
        other_functions,
        many_branches,
        sets_and_dicts,
        helpers_of_every_kind,
        helpers_compared,
    ],
)
def test_same_values_as_python(function):
    xs, ts = np.random.default_rng(0).normal(size=200) * 4, np.arange(200) % 4
    graph = pickle.loads(pickle.dumps(freeze([traced(function)(X, T)])))
    (found,) = compile_function(graph.thaw(), (X, T))(xs, ts)
    np.testing.assert_allclose(found, list(map(function, xs.tolist(), ts.tolist())), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "function", [lambda t: {1: 2.0}.get(t, 0), lambda t: t in set(range(3)), lambda t: len({t, 1})]
)
def test_a_lookup_that_would_miss_in_silence_is_refused(function):
    with pytest.raises(Untraceable, match="dict or set"):
        traced(function)(T)


@pytest.mark.parametrize("function", [lambda t: TABLE.append(t), lambda t: PUSHES.update(last=t)])
def test_a_change_that_would_be_lost_is_refused(function):
    with pytest.raises(PfcoreError, match="keeps nothing between calls"):
        traced(function)(T)


def test_tracing_leaves_the_users_module_alone():
    traced(other_functions)(X, T)
    assert atan2 is math.atan2
    with pytest.raises(Untraceable):
        other_functions(X, T)


def test_the_digest_follows_what_is_computed():
    def digest(function):
        return freeze([traced(function)(X)]).digest

    assert digest(lambda x: math.exp(x) * 2) == digest(lambda y: np.exp(y) * 2.0)
    assert digest(lambda x: math.exp(x) * 2) != digest(lambda x: math.exp(x) * (2 + 1e-15))
