"""The block particle filter of Rebeschini and van Handel (2015), for models that consist of many units."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

from pfcore.algorithms.particle.algorithm import ParticleFamily
from pfcore.algorithms.particle.filters import ParticleFilter
from pfcore.algorithms.particle.options import FilterOptions, OptionsWithReasons
from pfcore.algorithms.protocol import Cost, Options
from pfcore.backends.faults import during
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.dispatch import Value
from pfcore.engines.feynman_kac import BlockResampling, Design, Formulas, Graphs, Particle, Policy, Step
from pfcore.engines.symbolic import SymbolicStep
from pfcore.errors import PfcoreError
from pfcore.models.base import as_plain
from pfcore.models.record import Record
from pfcore.theory import Theory, belief_biases
from pfcore.validation import Integer


class BlockFilter(ParticleFilter):
    """The bootstrap filter, in which each block is weighted by its own channels and resampled on its own.

    The new cloud joins the blocks at random, so it takes them to be independent. That leaves a bias at their
    edges, but an error that does not grow with the number of units.
    """

    def __init__(self, model: LoadedModel, functionals: Formulas, blocks: Sequence[Sequence[int]]) -> None:
        super().__init__(model.dimension, functionals)
        self.blocks, self.fields = blocks, {"x": model.dimension, "potentials": len(blocks)}
        groups = model.state_groups.values()
        self.collectives = [
            BlockResampling([[group[unit] for group in groups for unit in block] for block in blocks])
        ]
        self._graphs = Graphs(self._potentials) if model.traced else None

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        x = step.initial() if step.observes_start else step.transition(parent["x"])
        previous = step.stack([math.nan] * len(x)) if step.observes_start else parent["x"]
        if self._graphs:
            return {"x": x} | step.through(self._graphs, {"x": x, "previous": previous}), 0.0
        # Code without graphs is shown one block's channels at a time, with the others missing.
        views = (replace(step, y=_only(step.y, block)) for block in self.blocks)  # type: ignore[type-var]
        return {"x": x, "potentials": step.stack(view.log_likelihood(x, previous) for view in views)}, 0.0

    def _potentials(self, step: SymbolicStep, states: Particle) -> Particle:
        terms = step.weighed(
            states["x"], states["previous"], lambda missing, _: step.traced.channel_terms(missing)
        )
        sums = (sum(terms[unit] for unit in block) for block in self.blocks)
        return {
            "potentials": [
                step.usable(each, "observation", step.t, "the observation's log-density") for each in sums
            ]
        }


def _only(y: Any, channels: Sequence[int]) -> np.ndarray:
    seen = np.full(len(y), np.nan)
    seen[channels] = y[channels]
    return seen


class BlockOptions(OptionsWithReasons):
    blocks: int | list[list[int]] = Field(
        1, description="The number of neighbouring units in a block, or the blocks."
    )
    resampling: str = FilterOptions.model_fields["resampling"]  # type: ignore[assignment]
    threads: Integer = Field(1, ge=1, le=1024)

    reasons: ClassVar[Mapping[str, str]] = dict.fromkeys(
        FilterOptions.model_fields.keys() - {*Options.model_fields, "resampling", "threads"},
        "it predicts from the transition, resamples every block at every step, and has no other form",
    )

    @field_validator("resampling")
    @classmethod
    def _keeps_the_size(cls, scheme: str) -> str:
        if scheme == "branching":
            raise ValueError("branching would leave the blocks with different numbers of particles")
        return FilterOptions.is_a_choice("resampling", scheme)

    @field_validator("blocks", mode="before")
    @classmethod
    def _size_or_lists(cls, value: Any) -> Any:
        value = as_plain(value)
        lists = (
            isinstance(value, list) and value and all(isinstance(block, list) and block for block in value)
        )
        if not (
            all(type(unit) is int for block in value for unit in block)
            if lists
            else type(value) is int and value > 0
        ):
            raise ValueError(
                f"must be a number of units, 1 or more, or lists of units such as [[0, 1], [2]]; "
                f"not {value!r:.60}"
            )
        return value


class BlockParticleFilter(ParticleFamily):
    name: ClassVar[str] = "block"
    options_type: ClassVar[type[Options]] = BlockOptions
    has_paths = False

    def refuse_misfits(self) -> None:
        units = _count_units(self.model, self.sample)
        given = self.options.blocks
        if isinstance(given, int):
            self._blocks = [list(range(first, min(first + given, units))) for first in range(0, units, given)]
            return
        self._blocks, counts = given, Counter(unit for block in given for unit in block)
        for unit, count in counts.items():
            if not 0 <= unit < units:
                raise PfcoreError(
                    f"blocks: there is no unit {unit}; those of {self.model.name} are 0 to {units - 1}"
                )
            if count > 1:
                raise PfcoreError(f"blocks: they overlap, since unit {unit} is listed {count} times")
        if absent := sorted(set(range(units)) - set(counts)):
            raise PfcoreError(
                f"blocks: unit {absent[0]} is in no block; each of the {units} units must be in one"
            )

    def theory(self) -> Theory:
        """The variance falls as 1/N, but the limit is the exact filter only if the blocks are independent."""
        biases = belief_biases(self.wrong_parameters)
        if len(self._blocks) > 1:
            biases += (("treating the blocks as independent", "use larger blocks"),)
        is_biased = biases or self.options.resampling == "deterministic"
        return Theory(likelihood="biased" if is_biased else "unbiased", biases=biases)

    def design(self, record: Record) -> Design:
        policy = Policy(self.options.resampling, threads=self.options.threads)
        return self.designed(BlockFilter(self.model, self.formulas, self._blocks), policy)

    def numpy_cost(self, n_particles: int) -> Cost:
        seconds, size = self.model.numpy_cost(n_particles)
        each_block = 5e-5 + 5e-8 * n_particles + (0 if self.model.traced else seconds / 2)
        return Cost(
            len(self.sample) * (seconds + len(self._blocks) * each_block), size, self.model.traced is not None
        )


def _count_units(model: LoadedModel, sample: Record) -> int:
    sizes = sorted({len(group) for group in model.state_groups.values()})
    needs = f"algorithm: block needs a model with units, and {model.name}"
    if not sizes or (sizes == [1] and not isinstance(getattr(model.model, "state_names", None), Mapping)):
        raise PfcoreError(
            f'{needs} has none; give it groups of one length, as in state_names = {{"S": 20, "I": 20}}'
        )
    if len(sizes) > 1:
        raise PfcoreError(
            f"{needs} has groups of {sizes[0]} and of {sizes[-1]} components; all must have one for each unit"
        )
    if sample.channels != sizes[0]:
        raise PfcoreError(
            f"{needs} has {sizes[0]} components in each group but {sample.channels} channels; "
            "each unit needs one channel"
        )
    if sizes[0] > 1 and not _has_independent_channels(model, sample):
        raise PfcoreError(f"{needs} has channels that are not independent given the state")
    return sizes[0]


def _has_independent_channels(model: LoadedModel, sample: Record) -> bool:
    """Whether the channels of an observation are independent given the state.

    For a model without graphs, test that the log-densities of two halves of the first complete observation
    add up to that of the whole.
    """
    if model.traced:
        return model.traced.channel_terms([False] * sample.channels) is not None
    space, rows = model.on(sample), np.flatnonzero(~np.isnan(sample.observations).any(axis=1))
    if not len(rows):
        return True
    y, halves = sample.observations[rows[0]], (range(first, sample.channels, 2) for first in (0, 1))
    with during("while looking for the model's units"):
        x = space.initial(8, generator(Use.PROBE, 0))
        whole, *parts = (
            space.log_likelihood(x, x, seen, rows[0])
            for seen in (y, *(_only(y, list(half)) for half in halves))
        )
    return np.allclose(whole, sum(parts))
