"""On the same variates, machine code and NumPy give what plain Python gives, for models made at random."""

import math
import random
import runpy

import numpy as np
import pytest
from compiled import compile_function

from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.simd import loops, passes, translation
from pfcore.compiler.tracing.graph import evaluate, in_order, symbol
from pfcore.compiler.tracing.replay import Tape, replayed
from pfcore.models.generator import TraceableGenerator

TEMPLATE = """
import math
import numpy as np
import pfcore
from pfcore.distributions import Independent, Normal

TABLE = [0.5, -1.25, 2.0]

def helper(a, rng):
    while True:
        z = rng.normal()
        if z < 0.5 + abs(a):
            return a + z if z > -1 else -a

class Generated(pfcore.Model):
    def initial(self):
        return Independent(Normal(0, 1), Normal(0, 1))

    def observation(self, x, t):
        return Normal(x[0], 1)

    def transition(self, x, t, rng):
        a, b = x
        n, v = t + 1, np.array([a, 1.0, b])
{body}
        return a + v.sum(), b + n
"""
NUMBERS = ["a", "b", "n", "0.7", "rng.normal()", "rng.random()", "v[1]", "v[n % 3]", "TABLE[(n - t) % 3]"]
FORMS = ["({} + {})", "({} - {})", "math.sin({} * {})", "min({}, {})", "helper({} / 3 + {}, rng)"]
FORMS += ["({} if {} > 0.31 else -0.4)", "rng.gamma(1 + abs({}), 1 / (1 + abs({})))"]
COUNTS = [
    "(3 * n + t) % 7",
    "(n - 9) // 2",
    "n + rng.poisson(1.5)",
    "rng.binomial(abs(n), 0.4)",
    "int(b) % 5",
]


def number(choose, depth=2):
    if not depth or choose.random() < 0.3:
        return choose.choice(NUMBERS)
    return choose.choice(FORMS).format(number(choose, depth - 1), number(choose, depth - 1))


def block(choose, depth, length, in_loop=False):
    def inner(in_loop):
        return ["    " + line for line in block(choose, depth - 1, depth, in_loop)]

    for _ in range(length):
        kind = choose.choice(
            ["if", "for", "while"] * (depth > 0) + ["set", "count", "array"] + ["leave"] * in_loop
        )
        test = f"{number(choose, 1)} > {number(choose, 0)} + 0.13"
        if kind == "if":
            yield from (f"if {test}:", *inner(in_loop), "else:", *inner(in_loop))
        elif kind == "for":
            yield from (f"for i{depth} in range({choose.choice(['2', 'n % 4', 't'])}):", *inner(True))
        elif kind == "while":
            yield from ("while rng.random() < 0.55:", *inner(True), "else:", "    b += 0.25")
        elif kind == "leave":
            yield f"if {test}: {choose.choice(['break', 'continue', 'return b, a'])}"
        elif kind == "count":
            yield f"n = {choose.choice(COUNTS)}"
        elif kind == "array":
            yield choose.choice([f"v[1] += {number(choose, 1)}", "v = 0.5 * v[::-1] + a", "v[v < 0.1] = 0.3"])
        else:
            yield f"{choose.choice('ab')} = {number(choose)}"


def compare(seed, folder):
    """Whether the graph has a loop, and the largest errors of machine code and of NumPy."""
    lines = block(random.Random(seed), 2, 2)
    (path := folder / f"model_{seed}.py").write_text(
        TEMPLATE.format(body="\n".join(" " * 8 + line for line in lines))
    )
    model, rng = runpy.run_path(str(path))["Generated"](), np.random.default_rng(seed)
    traced, tape, x, t = trace_model(model), Tape(rng), rng.normal(size=(2, 37)), np.arange(37) % 5
    starts, expected = [], []
    for state, time in zip(x.T, t.tolist(), strict=True):
        starts.append(len(tape.entries))
        expected.append([*model.transition(state.copy(), time, TraceableGenerator(tape)), len(tape.entries)])
    recipe, names = traced.transition.recipe, [*traced.x, traced.t, symbol("start")]
    values, end = replayed(recipe.values, recipe.draws, np.array(tape.entries), names[-1])
    in_numpy = evaluate([*values, end], dict(zip(names, [*x, t, starts], strict=True)))
    compiled = compile_function([*values, end], names)(*x, t, starts)
    errors = [abs(np.array(np.broadcast_arrays(*found)).T - expected).max() for found in (compiled, in_numpy)]
    return any(node.op == "loop" for node in in_order(values)), *np.nan_to_num(errors, nan=math.inf)


def test_generated_models(tmp_path):
    looped, compiled, in_numpy = np.transpose([compare(seed, tmp_path) for seed in range(16)])
    assert looped.sum() >= 8
    assert compiled.max() < 1e-9 and in_numpy.max() < 1e-9


@pytest.mark.parametrize("fault", ["lanes go on after they leave", "minimum is maximum"])
def test_a_planted_fault_is_found(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(passes, "_routine", passes._routine.__wrapped__)
    if fault.startswith("lanes"):
        monkeypatch.setattr(loops, "where", lambda active, new, old: new)
    else:
        monkeypatch.setitem(translation._ON_NUMBERS, "minimum", translation._ON_NUMBERS["maximum"])
    assert any(compare(seed, tmp_path)[1] > 1e-3 for seed in range(16))
