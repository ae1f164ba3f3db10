"""A channel that is missing has no say: its law need not be valid there."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import Expr
from pfcore.dispatch import Value
from pfcore.distributions import Distribution, Independent, MultivariateNormal


def excuses(traced: TracedModel, missing: Sequence[Value]) -> list[Value]:
    """For each requirement of `observation`: whether all the channels that it concerns are missing."""
    concerned: dict[int, set[int]] = defaultdict(set)
    every = range(len(missing))
    # Equal expressions are one object, so a requirement is known by the value that it tests.
    for value, channels in _tested_values(traced.observation, 0):
        if isinstance(value, Expr):
            concerned[id(value)].update(channels)
    found = (concerned.get(id(item.value), every) for item in traced.methods["observation"].requirements)
    return [sum(missing[k] for k in sorted(channels)) == len(channels) for channels in found]


def _tested_values(law: Distribution, first: int) -> Iterator[tuple[Value, Sequence[int]]]:
    if isinstance(law, Independent):
        for part in law.parts:
            yield from _tested_values(part, first)
            first += part.size
        return
    means = law.mean if isinstance(law, MultivariateNormal) else ()
    for item in law.density_requirements():
        own = [first + k for k, mean in enumerate(means) if mean is item.value]
        yield item.value, own or range(first, first + law.size)
