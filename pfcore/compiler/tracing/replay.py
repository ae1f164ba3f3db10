"""A graph on the variates that plain Python drew, so that the two can be compared draw for draw."""

import math
from collections.abc import Sequence

import numpy as np

from pfcore.compiler.tracing.draws import local
from pfcore.compiler.tracing.graph import apply, node, rewritten
from pfcore.compiler.tracing.nodes import Draw, Loop
from pfcore.dispatch import Value, as_scalar
from pfcore.distributions.noise import GeneratorNoise, Noise


class Tape(Noise):
    """Draws from NumPy, and notes each variate with its two parameters."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._source = GeneratorNoise(generator)
        self.entries: list[tuple[float, ...]] = []

    def variate(self, kind: str, *parameters: Value) -> Value:
        value = float(getattr(self._source, kind)(*parameters))
        self.entries.append((value, *parameters, 0.0, 0.0)[:3])
        return value


def replayed(
    values: Sequence[Value], draws: Sequence[Draw], entries: np.ndarray, start: Value
) -> tuple[list[Value], Value]:
    """The values with their variates read from a tape's entries, and the place where reading stops.

    A sampler that has other parameters than were noted gives NaN.
    """
    tables = [column.tobytes() for column in np.vstack([np.reshape(entries, (-1, 3)), np.zeros(3)]).T]
    known: dict[int, Value] = {}
    end = _read(draws, tables, start, known)
    return rewritten(values, known), end


def _read(draws: Sequence[Draw], tables: list[bytes], place: Value, known: dict[int, Value]) -> Value:
    for kind, guard, drawn in draws:
        if kind == "loop":
            loop, inner = Loop.of(drawn), dict(known)
            n = len(loop.initial)
            end = _read(loop.draws, tables, local(loop.level, "carried", n), inner)
            enter, *initial = rewritten([loop.enter, *loop.initial], known)
            again, *following = rewritten([loop.again, *loop.following], inner)
            new = Loop(loop.level, 0.0, enter, [*initial, place], again, [*following, end], [])
            known[id(drawn)] = node("loop", *new.parts())
            place = node("result", [known[id(drawn)]], n)
            continue
        value, *noted = (node("lookup", [as_scalar(place)], table) for table in tables)
        reached, *parameters = rewritten([guard, *drawn.args[1:]], known)
        for own, theirs in zip(parameters, noted, strict=False):
            value = apply("where", abs(own - theirs) <= 1e-5 * abs(theirs) + 1e-9, value, math.nan)
        known[id(drawn)], place = value, place + reached
    return place
