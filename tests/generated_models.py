"""Models made at random, and a comparison of their machine code with plain Python on the same variates.

An ordinary model uses what the manual says compiles, and should compile. A hard one also has, in a branch
that is rarely taken, something that is easy to translate wrongly. It may be refused, but must not be wrong.

In a model, `a` and `b` are real numbers that change, `n` is an integer, `v` is a short array and `w` a long
one. `g` and `h` keep the state as it came, which is often whole or a decimal fraction. Only those and `n`
are rounded or tested for equality, because the others may differ from Python's in their last digits.
"""

import random
import runpy
import textwrap
import warnings
from typing import NamedTuple

import numpy as np
from compiled import compile_function

from pfcore.compiler.models.comparing import Tape, replayed
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.tracing.graph import evaluate, in_order, symbol, symbols
from pfcore.errors import ModelError
from pfcore.models.generator import TraceableGenerator

RARE_TIME = 100

HEADER = """
import bisect, collections, copy, dataclasses, functools, heapq, math, operator, types
import numpy as np
import pandas as pd
from scipy import special
import pfcore
from pfcore.distributions import *

TABLE, PUSHES, DAYS = [0.5, -1.25, 2.0], {1: 0.5, 2: -2.0}, {0, 3}
GRID, MATRIX = np.linspace(-1, 1, 20), np.cos(np.arange(400.0)).reshape(20, 20) / 20
SMALL = np.array([[0.5, 0.2, 0.0], [0.1, -0.4, 0.3], [0.0, 0.25, 0.6]])
SCRATCH, QUEUE = types.SimpleNamespace(level=0.0), collections.deque([0.0], 1)
Pair = collections.namedtuple("Pair", "left right")

def rejection(a, rng):
    while True:
        z = rng.normal()
        if z < 0.5 + abs(a):
            return a + z if z > -1 else -a

def saturate(a, limit=1.37):
    if a > limit:
        return limit
    return -limit if a < -limit else a

@dataclasses.dataclass
class Herd:
    size: float
    def grow(self, rate):
        if self.size < 0.83:
            self.size += math.exp(-abs(rate))
    def is_real(self):
        return isinstance(self.size, float)

def crowding(herd):
    return herd.size / 2 if herd.size > 0.41 else 0.1

def cull(herd):
    if herd.size > 0.53:
        herd.size -= 5

def top_up(items, a):
    if a > 0.29:
        items[0] += 1

def top_up_inner(pair, a):
    if a > 0.29:
        pair[0][0] += 1

def call_if(a, action):
    if a > 0.29:
        action()

def either(a, pair):
    return pair[0] if a > 0.29 else pair[1]

def drain(a):
    if a > 0.29:
        SCRATCH.level -= 1

def enqueue(a):
    if a > 0.29:
        QUEUE.append(1.0)

class Tally:
    count = 0

def tally(a):
    if a > 0.29:
        Tally.count = 4

def twice(a):
    return {"one": (items := [0.0]), "two": items} if a > 0.29 else {"one": [1.0], "two": [1.0]}

@functools.singledispatch
def by_type(a):
    return 0

by_type.register(float, lambda a: 1)

def halvings(a):
    return 0 if abs(a) < 1 else 1 + halvings(a / 2)

RULES = [saturate, lambda a: math.cos(a) + isinstance(a, float)]

class Folded(Distribution):
    centre: float
    def draw(self, noise):
        z = noise.normal()
        return self.centre + (z if z > 0 else -z / 2)
    def log_density(self, value):
        return -abs(value - self.centre) if value > self.centre + 0.11 else -1.0

class Base(pfcore.Model):
    def initial(self):
        return Independent(Normal(0, 1), Normal(0, 1), Dirac(0))
    def observation(self, x, t):
        return Normal(x[0], 1)
"""

MODEL = """
class Generated{number}(Base):
    def transition(self, x, t, rng):
        g, h = {state}
        a, b, n, total = g, h, t % 7 + 1, 0.0
        v = np.array([a, 1.0, b])
{body}
        return a + v.sum(), b + n, total
"""


def lines(text):
    return textwrap.dedent(text).strip().splitlines()


def paragraphs(text):
    return [part.splitlines() for part in textwrap.dedent(text).strip().split("\n\n")]


# In a form, @R is any real number, @P a positive one, @U one between 0 and 1, and @C a condition.
LEAVES = ["a", "b", "n", "g", "(0.7 * h)", "rng.normal()", "rng.random()", "v[2]", "v[n % 3]", "TABLE[t % 3]"]
SIMPLE = [
    "(@R + @R)",
    "(@R - @R)",
    "math.sin(@R * @R)",
    "min(@R, @R)",
    "(@R if @C else @R)",
    "(@R / @P)",
    "(0.3 - @R)",
]
FUNCTIONS = lines("""
    max(@R, @R, -0.3) - min([@R, 2]) + (-@R) + abs(@R)
    @P ** @U + @R ** 2 + @U ** 3 + @P ** -2 + @P ** 0.5 + 2 ** @U
    math.exp(@U) + math.expm1(@U) + math.log(@P) + math.log1p(@P) + math.sqrt(@P)
    math.log2(@P) + math.log10(@P) + math.log(@P, 3) + math.cbrt(@P) + np.cbrt(@P) + np.exp2(@U)
    math.cos(@R) + math.tan(@U) + math.asin(@U) + math.acos(@U) + math.atan(@R) + math.atan2(@R, @P)
    math.sinh(@U) + math.cosh(@U) + math.tanh(@R) + math.asinh(@R) + math.acosh(1 + @P) + math.atanh(@U)
    math.hypot(@R, @R) + np.hypot(@R, 1) + math.copysign(@R, g + 0.01) + math.fabs(@R) + math.radians(@R)
    math.lgamma(@P) + math.gamma(1 + @U) + math.erf(@R) + math.erfc(@R)
    special.ndtr(@R) + special.ndtri(@U) + special.log_ndtr(@R) + special.ndtri_exp(-@U)
    special.expit(@R) + special.logit(@U) + special.xlogy(@R, @P) + special.betaln(@P, @P)
    np.maximum(@R, @R) + np.minimum(@R, 0.2) + np.fmax(@R, 0) + np.logaddexp(@R, @R) + np.square(@U)
    np.clip(@R, -1, 1.5) + np.where(@C, @R, @R) + np.sign(g) + np.heaviside(h, 0.5)
    np.interp(@R, [-1, 0, 2], [3, -1, 0.5]) + np.interp(@R, GRID, GRID ** 2)
    math.floor(g) + math.ceil(h) + int(g) + round(h) + np.rint(g) + np.trunc(h) + math.fmod(g, 0.7)
    g // 0.75 + h % 1.5 + divmod(n, 3)[0] + (n - 9) // 2 + (-n) % 4
    (g == 1) + 2 * (h != 0) + 4 * (g <= h) + 8 * (n >= 3) + math.isnan(@R) + math.isfinite(@R)
    (t > 1) + (t > 3) + sum([g > 0, h > 0]) + ((g > 0) & (h < 1)) + 2 * ((g > 1) | (h > 1)) + (not g)
    PUSHES.get(t, 0) + (t in DAYS) + (n in (1, 2)) + [a, b, 1][n % 3] + {0: a, 1: 2.0}[t % 2]
    saturate(@R) + rejection(@R, rng) + crowding(Herd(@R)) + Pair(@R, @R).right
    sum(0.1 * k * @U for k in range(n % 5)) + sum(item * item for item in (a, b))
    (SMALL @ v)[1] + v.dot(v) + np.linalg.norm(v) + v.max() + np.mean(v) + np.sum(v[1:] ** 2)
    rng.uniform(-1, @P) + rng.exponential(@P) + rng.gamma(@P, @U) + rng.beta(@P, @P) + rng.lognormal(0, @U)
    rng.poisson(@P) + rng.binomial(abs(n), @U) + rng.negative_binomial(2, @U) + rng.integers(5)
    rng.standard_t(2 + @P) + rng.vonmises(0, @P) + rng.laplace(@R, @P) + rng.chisquare(@P)
    rng.choice(TABLE) + rng.multinomial(5, [0.2, 0.3, 0.5])[1] + rng.normal(v, 0.5).sum()
""")
CONDITIONS = ["@R > @R + 0.137", "g < 0 and @R > 0.137", "n == 2 or @R < -0.137", "-1 < g <= 1", "t % 2"]
LAWS = {
    "Normal(@R, @P)": "@R",
    "Laplace(@R, @P)": "@R",
    "Cauchy(@R, @P)": "@R",
    "StudentT(@P, @R, @P)": "@R",
    "Uniform(-@P, 1 + @P)": "@U",
    "TruncatedNormal(@U, @P, -1, 2)": "@U",
    "LogNormal(@U, @U)": "@P",
    "Exponential(@P)": "@P",
    "Gamma(@P, @P)": "@P",
    "Beta(@P, @P)": "@U",
    "VonMises(@R, @P)": "@R",
    "Dirac(g)": "g",
    "Bernoulli(@U)": "n % 2",
    "Binomial(7, @U)": "n % 7",
    "Poisson(@P)": "n % 7",
    "NegativeBinomial(@P, @P)": "n % 7",
    "BetaBinomial(7, @P, @P)": "n % 7",
    "Categorical([@P, @P, 1])": "n % 3",
    "Mixture([@U, 0.5], [Normal(@R, 1), Laplace(0, @P)])": "@R",
    "Folded(@R)": "@R",
    "Independent(Normal(@R, 1), Poisson(@P))": "(@R, n % 7)",
    "MultivariateNormal([@R, 0], [[1 + @P, 0.5], [0.5, 1]])": "(@R, @R)",
    "Multinomial(4, [@P, 1, @P])": "(1, 1, 2)",
    "EulerMultinomial(9, [@P, @U], 0.1)": "(2, 1)",
}
STATEMENTS = paragraphs("""
    v[1] += @R

    v = 0.5 * v[::-1] + a

    v[v < 0.137] = 0.3

    v[n % 3] = @R

    v = np.tanh(SMALL @ v) + np.where(v > 0.137, v, 0)

    v = np.concatenate([v[1:], [@R]])

    v = v.copy()
    v[:2] *= 0.5

    w = np.sin(GRID * @R + b)
    w = MATRIX @ w + np.roll(w, 1) * w[::-1]
    total += w.sum() + w[3] + w[n % 20] + np.cumsum(w)[7] + w.reshape(4, 5).max(axis=0)[1]

    w = rng.normal(GRID * a, 0.5)
    total += np.concatenate([w[:8], np.exp(-abs(w))]).mean() + np.where(w > 0.137, w, 0).sum()

    herd = Herd(@R)
    herd.size += 1
    total += crowding(herd)

    items = [@R, 1.0]
    top_up(items, a)
    total += items[0]

    law = Normal(@R, 1) if @C else Poisson(@P)
    total += law.sample(rng)

    while abs(a) > 1.37:
        a /= 2
""")
HARD = paragraphs("""
    herd = Herd(g)
    cull(herd)
    total += herd.size

    herd = Herd(g)
    herd.grow(h)
    total += herd.size + herd.is_real()

    pair = ([g], [h])
    top_up_inner(pair, g)
    total += pair[0][0]

    pair = ([g], [h])
    either(g, pair)[0] += 3
    total += pair[0][0]

    seen = []
    call_if(g, lambda: seen.append(1))
    total += len(seen)

    SCRATCH.level = 3.0
    drain(g)
    total += SCRATCH.level

    QUEUE.append(5.0)
    enqueue(g)
    total += QUEUE[0]

    one, two = [1.0], [2.0]
    for k in range(2):
        chosen = one if g > k else two
    chosen[0] += 5
    total += one[0]

    square = np.ones((2, 2))
    for k in range(2):
        line = square[k]
        if g > k:
            total += 1
    line[0] = 7
    total += square.sum()

    square = np.full((3, 3), 0.5)
    np.fill_diagonal(square, 0)
    total += (square @ v)[0]

    part = v - 1
    np.putmask(part, part < 0, 0)
    total += part.sum()

    part = v[:2]
    part += 1

    part = np.asarray(v)
    part[0] = 4

    part = np.zeros(3)
    np.add(v, 1, out=part)
    np.copyto(part, 2.0, where=v > 0.137)
    total += part.sum()

    part = np.zeros(3, dtype=int)
    part[0] = g * 3
    total += part[0]

    part = np.array([3.0, 1.0, 2.0])
    np.ravel(part)[0] = g
    part.sort()
    total += part[0]

    part = np.zeros(2)
    np.add.at(part, [0, 0], g)
    total += part[0]

    count = 0
    while 1 - 0.1 * count >= 0 * g:
        count += 1
    total += count

    steps = []
    while len(steps) < 2 * t:
        steps.append(g)
    total += sum(steps)

    try:
        total += g.real + 1
    except AttributeError:
        total += 9

    Tally.count = 1
    tally(g)
    total += Tally.count

    parts = twice(g)
    parts["one"][0] = 4
    total += parts["two"][0]

    other = v
    if g > 0:
        v = v * 2
    v += 1
    total += other[0]

    product = 1
    for k in range(t):
        product *= 3
    total += product % 7

    match g:
        case float():
            total += 1
""") + [
    [f"total += {form}"]
    for form in lines("""
        v.sum(where=v > 0.137)
        np.sum(v, initial=2.0) + v.max(initial=1.5)
        np.full(2, g, dtype=int)[0]
        np.array([g, h], dtype=np.float32)[0] * 1e6
        (x[0] > 0) + (x[1] > 0)
        ((x > 0) + (x > 1))[0]
        ~(g > 0)
        max((g, 1), (h, 2))[1]
        min([g, 5], [h, 6])[1]
        sorted([(g, 1), (h, 2)])[0][1]
        max([g, h], key=abs)
        collections.Counter([g, 1.0])[1.0]
        len({g, h}) + len(dict.fromkeys([n, 1]))
        [g, h].index(h) + [g, 1.0].count(1.0) + bisect.bisect(TABLE[::2], g) + heapq.nsmallest(1, [g, h])[0]
        np.interp(g, [0, 1, 1, 2], [0, 1, 5, 6])
        np.interp(g, [0, 1], [2, 3], left=-1, right=9)
        (np.arange(18.0).reshape(2, 3, 3) @ (np.arange(18.0).reshape(2, 3, 3) * g))[1, 2, 0]
        np.linalg.norm(v, 1) + np.linalg.norm(np.outer(v, v), axis=0)[0]
        np.select([g > 1, g > 0], [1.0, 2.0], 3.0)
        np.divide(1, v, out=np.zeros(3), where=v > 1).sum()
        np.round(g, 1) + np.std(v) + np.argmax(v) + np.median(v)
        np.nan_to_num(np.sqrt(x[0])) + np.nansum(np.log(x[:2] - 0.137))
        g // 0.1
        g % 0.1
        divmod(h, -0.3)[0]
        round(g, 2)
        round(float(h), 1)
        round(g * 10, -1)
        math.remainder(g, 0.2)
        math.fsum([g, 1e16, -1e16]) + (math.fsum([0.1 * (g > -99)] * 10) == 1)
        int(math.log10(10 ** (n % 7) + 0 * g))
        int(math.log2(2 ** (n % 7 + 27) + 0 * g))
        int(math.log(3 ** (n % 7) + 0 * g, 3))
        int(math.gamma(n % 7 + 12 + 0 * g)) % 10
        int(np.cbrt((n % 7 + 12.0 + 0 * g) ** 3)) + int(math.cbrt((n % 7 + 12.0) ** 3))
        (g ** 3 - g * g * g) * 1e15
        (10.0 ** -(n % 7) == 1e-5) + ((0.1 + 0 * g) ** -2 < 100)
        math.log(math.exp(-744.4 + 0 * g))
        math.log(math.hypot(1e200 * (g > -99), 1))
        1 - 0.1 * (g * 0 + 10) >= 0
        rng.binomial(1, 1 - 0.1 * (g * 0 + 10))
        math.sqrt(0.7 * 0.7 - (0.7 + 0 * g) * (0.7 + 0 * g))
        max(0.5, np.sqrt(x[0])) + min(0.5, np.log(x[1] - 0.137))
        (t + 3) ** 40 % 7
        (6364136223846793005 * t + 1) % 1000
        math.exp(t) % 2 * 0
        pd.isna(np.sqrt(x[0]))
        isinstance(n + 1, int) + 2 * isinstance(g > 0, bool) + 4 * (type(g) is float)
        getattr(g, "real", 5) + callable(g)
        RULES[t % 2](g)
        halvings(g)
        by_type(g)
        (t + 2 ** 53 + 1) - 2 ** 53
        math.atan2(round(0 * g - 0.2), -1)
        len([g] * (n % 3)) + sum([g, h, 1][: n % 3])
        (saturate, abs, math.cos)[-1 - n % 3](g)
        len([k for k in range(2 * t)])
        copy.copy(Herd(g)) == Herd(1.0)
        functools.reduce(operator.add, [x[0] > 0, x[1] > 0])
    """)
]
COUNTS = [
    "(3 * n + t) % 7",
    "(n - 9) // 2",
    "n + rng.poisson(1.5)",
    "rng.binomial(abs(n), 0.4)",
    "int(g) % 5",
]
ORDINARY = [
    *([f"total += {form}"] for form in FUNCTIONS),
    *([f"total += np.sum(np.tanh({law}.sample(rng)))"] for law in LAWS),
    *([f"total += {law}.log_density({value})"] for law, value in LAWS.items()),
    *STATEMENTS,
]


class Writer:
    def __init__(self, seed):
        self.choose = random.Random(seed)

    def filled(self, form, depth=1):
        """The form with an expression in each of its holes."""
        first, *rest = form.replace(" @ ", " \0 ").split("@")
        return (first + "".join(self.expression(part[0], depth) + part[1:] for part in rest)).replace(
            "\0", "@"
        )

    def expression(self, kind, depth):
        if kind == "C":
            return f"({self.filled(self.choose.choice(CONDITIONS), 0)})"
        if kind != "R":
            return self.filled(
                "(0.5 + 0.4 * math.tanh(@R))" if kind == "U" else "(1.5 + math.sin(@R))", depth
            )
        if depth <= 0 or self.choose.random() < 0.6:
            return self.choose.choice(LEAVES)
        return self.filled(self.choose.choice(SIMPLE), depth - 1)

    def block(self, depth, length, in_loop=False):
        def inner(in_loop):
            return ["    " + line for line in self.block(depth - 1, depth, in_loop)]

        choice = self.choose.choice
        for _ in range(length):
            kind = choice(
                ["if", "for", "while"] * 3 * depth + ["set", "set", "count", "any"] + ["leave"] * in_loop
            )
            if kind == "if":
                yield from (self.filled("if @C:"), *inner(in_loop), "else:", *inner(in_loop))
            elif kind == "for":
                yield from (f"for i{depth} in range({choice(['2', 'n % 4', 't % 5'])}):", *inner(True))
            elif kind == "while":
                yield from ("while rng.random() < 0.55:", *inner(True), "else:", "    b += 0.25")
            elif kind == "leave":
                yield self.filled(f"if @C: {choice(['break', 'continue', 'return b, a, total'])}")
            elif kind == "count":
                yield f"n = {choice(COUNTS)}"
            elif kind == "any":
                yield from map(self.filled, choice(ORDINARY))
            else:
                yield self.filled(f"{choice('ab')} = @R", 2)


def is_hard(number):
    return number % 2 == 1


def source_of(number, depth=2):
    """Models in a row take the ordinary and the hard statements in turn, so a short run meets them all."""
    writer, turn = Writer(number), number // 2
    body = [writer.filled(line) for line in ORDINARY[turn % len(ORDINARY)]]
    if is_hard(number):
        body = [f"if t == {RARE_TIME}:", *("    " + line for line in HARD[turn % len(HARD)])]
    if depth:  # most models are short, since the time to compile grows faster than their length
        own = min(writer.choose.choice([0, 0, 0, 1, 1, 2]), depth)
        body += writer.block(own, 1 + (own == 0))
    state = writer.choose.choice(["x[:2]", "float(x[0]), float(x[1])"])
    return MODEL.format(number=number, state=state, body=textwrap.indent("\n".join(body), " " * 8))


class Outcome(NamedTuple):
    number: int
    model: object
    #: "right", "refused", "wrong" or "stops": the last if compiled code would stop where Python goes on.
    verdict: str
    detail: str = ""
    operations: frozenset = frozenset()


X, T = symbols("x", 3), symbol("t")
_ROUND = [1.0, 0.0, 2.675, -0.5, 0.3, 2.5, -4.0, 0.15, 10.0, 0.7, -1.0, 1.5]


def _points(n=48):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((3, n)) < 0.6, rng.choice(_ROUND, (3, n)), rng.normal(size=(3, n)))
    x[0, : 2 * len(_ROUND)] = np.repeat(_ROUND, 2)
    return x, np.where(np.arange(n) % 2, RARE_TIME, np.arange(n) // 2 % 7)


def _in_python(model, number, x, t):
    """The tape, where each point's variates start, and the results, which are NaN where Python raises."""
    tape, starts, results = Tape(np.random.default_rng(number)), [], []
    for state, time in zip(x.T, t.tolist(), strict=True):
        starts.append(len(tape.entries))
        try:
            results.append(
                [*model.transition(state.copy(), time, TraceableGenerator(tape)), len(tape.entries)]
            )
        except (ArithmeticError, ValueError, TypeError):
            results.append([np.nan] * 4)
    return np.array(tape.entries, float), starts, np.array(results, float).T


def compare(numbers, folder, depth=2, in_numpy=False):
    """The outcome for each of these models. They share one compilation, which is most of the cost."""
    path = folder / f"models_{numbers[0]}_{depth}.py"
    path.write_text(HEADER + "".join(source_of(number, depth) for number in numbers))
    classes, (x, t) = runpy.run_path(str(path)), _points()
    outcomes, cases, outputs, inputs = [], [], [], dict(zip([*X, T], [*x, t], strict=True))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for number in numbers:
            model = classes[f"Generated{number}"]()
            entries, starts, expected = _in_python(model, number, x, t)
            try:
                traced = trace_model(model)
            except ModelError as error:
                outcomes.append(Outcome(number, model, "refused", str(error)))
                continue
            if traced.why_not_compiled:
                outcomes.append(Outcome(number, model, "refused", traced.why_not_compiled))
                continue
            recipe, start = traced.transition.recipe, symbol(f"start:{number}")
            values, end = replayed([recipe.failure[0], *recipe.values], recipe.draws, entries, start)
            inputs[start] = np.array(starts, float)
            outputs += [*values, end]
            cases.append((number, model, expected, frozenset(expr.op for expr in in_order(recipe.numbers()))))
        found = [compile_function(outputs, list(inputs))(*inputs.values())] if cases else []
        found += [np.broadcast_arrays(t, *evaluate(outputs, inputs))[1:]] if in_numpy else []
        for k, (number, model, expected, operations) in enumerate(cases):
            results = [_judged(np.array(rows[5 * k : 5 * k + 5]), expected, x, t) for rows in found]
            outcomes.append(Outcome(number, model, *max(results, key=lambda item: item[1]), operations))
    return sorted(outcomes, key=lambda outcome: outcome.number)


def _judged(found, expected, x, t):
    valid = np.isfinite(expected).all(axis=0)
    differs = ~(abs(found[1:] - expected) <= 1e-8 * (1 + abs(expected))).all(axis=0)
    for verdict, at_fault in (("stops", found[0] != 0), ("wrong", differs)):
        for point in np.flatnonzero(valid & at_fault):
            return (
                verdict,
                f"x = {x[:2, point]}, t = {t[point]}: {found[1:, point]}, not {expected[:, point]}",
            )
    return "right", ""
