"""The variables of reference.zarr that need no filter, and what they say of those that do."""

from collections.abc import Sequence

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.models.record import Record
from pfcore.reference.conditions.bounds import check_conditions
from pfcore.reference.conditions.tails import tail_indices
from pfcore.reference.conditions.weights import weight_tail_index
from pfcore.reference.densities import Densities, why_no_density
from pfcore.reference.draws import Draws
from pfcore.reference.result import Arrays
from pfcore.variables.reference import WEIGHTS, for_weights


def diagnose(laws: object, record: Record, functionals: Sequence[Functional], kinds: Sequence[str]) -> Arrays:
    """Tail indices need the model's draws as formulas, and conditions need its densities too."""
    values = {} if record.clock else {"observed": ~np.isnan(record.observations).all(axis=1)}
    if not isinstance(laws, TracedModel) or not all(
        Draws(law).is_explicit for law in (laws.initial, laws.transition)
    ):
        return values
    densities = Densities(laws, record)
    values["posterior_tail_index"], values["error_tail_index"] = tail_indices(densities, functionals)
    for weights in () if why_no_density(laws) else kinds:
        values[for_weights("weight_tail_index", weights)] = weight_tail_index(densities, weights)
        for name, times in zip(("h1", "h2"), check_conditions(densities, functionals, weights), strict=True):
            values[for_weights(f"{name}_holds", weights)] = np.asarray(times == 0)
            values[for_weights(f"{name}_time", weights)] = np.array(times)
    return values


def without_false_moments(values: Arrays) -> Arrays:
    """Any sum or pool gives a finite number, also for a moment that does not exist."""
    if "posterior_tail_index" not in values:
        return values
    values, index = dict(values), values["posterior_tail_index"]

    def put(name: str, where: np.ndarray, value: float) -> None:
        if name in values:
            values[name] = np.where(where, value, values[name])

    for mean, sd, bound in (
        ("expectation", "posterior_sd", "error_bound"),
        ("smoothed_sum", "smoothed_sum_sd", "smoothed_sum_error_bound"),
    ):
        put(mean, index <= 1, np.nan)
        put(bound, index <= 1, np.inf)
        put(sd, index <= 2, np.inf)
    for weights in WEIGHTS:
        variance, terms = (
            for_weights(name, weights) for name in ("asymptotic_variance", "likelihood_constant_terms")
        )
        if variance in values:
            wild = values.get(for_weights("weight_tail_index", weights), np.array([np.inf])) <= 2
            # Later observations may tame a weight for the likelihood, and then its term is known.
            put(terms, wild & np.isnan(values[terms]), np.inf)
            put(variance, wild[:, None] & (values["posterior_sd"] > 0), np.inf)
            proposes = values["observed"][:, None] & (weights != "bootstrap")
            put(variance, (values["error_tail_index"] <= 2) & ~proposes, np.inf)
    return values
