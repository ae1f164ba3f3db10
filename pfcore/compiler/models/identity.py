"""Digests of what a model's methods compute. Stored results are kept for as long as they stay the same.

So a digest is taken of the unrolled form of a method, where it has one: that form is the plainest, and does
not change when the tracer learns to write the same code more compactly.
"""

from contextlib import suppress
from typing import Any

from pfcore.compiler.models.laws import Simulator, TracedLaw, is_users, leaves_of, parts_of
from pfcore.compiler.models.methods import SymbolicCall, Traced
from pfcore.compiler.tracing.branches import run_trace
from pfcore.compiler.tracing.frozen import freeze
from pfcore.compiler.tracing.graph import symbols
from pfcore.compiler.tracing.noise import Recipe, SymbolicNoise, TracingNoise
from pfcore.dispatch import Value, as_scalar
from pfcore.distributions import Distribution


def plainest_form(call: SymbolicCall, traced: Traced) -> Any:
    """What the method returns, from an unrolled trace if that differs and succeeds."""
    result = traced.result
    own = leaves_of(result) if isinstance(result, Distribution) else []
    if call.restructured or any(isinstance(leaf, TracedLaw) for leaf in own):
        with suppress(Exception):
            if not isinstance(result, Simulator):
                unrolled, _ = call.trace(unrolled=True)
                form = unrolled.mapped(as_scalar) if own else as_scalar(unrolled)
                kind_of(form)
                return form
    return result


def numbers_of(result: Any) -> list[Value]:
    return result.numbers() if isinstance(result, Distribution) else [result]


def name_of(result: Any) -> str:
    return result.label if isinstance(result, TracedLaw) else type(result).__name__


def kind_of(result: Any) -> str:
    """What tells one law from another, beside its numbers. For a user's own, that is what it computes."""
    if not isinstance(result, Distribution):
        return "number"
    if not is_users(result) and not isinstance(result, TracedLaw):
        return name_of(result) + "".join(f"({kind_of(part)})" for part in parts_of(result))
    computed: list[Value] = []
    # A law that is only drawn from needs no density, and the reverse.
    with suppress(NotImplementedError):
        computed += _drawn(result) if is_users(result) else result.draw_components(SymbolicNoise())
    with suppress(NotImplementedError):
        values, missing = symbols("y", result.size), [False] * result.size
        computed.append(run_trace(lambda: result.marginal_log_density(values, missing), unrolled=True)[0])
    return f"{name_of(result)}:{freeze(computed).digest}"


def _drawn(law: Distribution) -> list[Value]:
    drawn, trace = run_trace(lambda: law.draw_components(TracingNoise()), unrolled=True)
    trace.scope.requirements.clear()
    return SymbolicNoise().follow(Recipe.of(trace.scope, drawn))
