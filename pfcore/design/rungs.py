"""What the pilot knows of one filter on one record, at each particle count that it has tried."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pfcore.analysis.statistics.accumulator import Accumulator, replication_count
from pfcore.analysis.statistics.errors import error_results
from pfcore.analysis.statistics.interventions import run_results
from pfcore.analysis.statistics.likelihood import likelihood_results
from pfcore.analysis.statistics.truth import ROUNDING, Truth
from pfcore.theory import Theory

#: The pilot always measures these orders, which show whether the errors are normal yet.
ORDERS = (2, 4)


class Rung(NamedTuple):
    """The pilot's runs at one N. Arrays end in the functional; NaN stands for what cannot be known."""

    runs: int
    collapsed: int
    square_error: np.ndarray
    effective_particles: np.ndarray
    smallest_ess: float
    #: E error^4 over that of normal errors with the same variance at each time.
    kurtosis_ratio: np.ndarray
    #: By order: the share of the moment that lost tracks carry, and one run's sd over the moment.
    lost_share: np.ndarray
    variation: np.ndarray
    unreached_share: np.ndarray
    #: The share of the mean square error that is surely bias.
    bias_share: np.ndarray
    likelihood_variance: float
    #: The same as `variation`, for the variance of the log-likelihood.
    likelihood_variation: float


@np.errstate(all="ignore")
def rung_of(sums: Accumulator, truth: Truth) -> Rung:
    runs = replication_count(sums)
    found = run_results(sums) | error_results(sums, truth, runs, (0,))
    if "likelihood" in sums:
        found |= likelihood_results(sums, runs, truth.log_likelihood)
    unknown = np.full(truth.size.shape[1], np.nan)
    # An estimate that is exact has no error to study.
    is_exact = found["rms_error"] <= ROUNDING * np.sqrt((truth.size**2).mean(axis=0))
    blank = np.where(is_exact, np.nan, 0.0)
    second, fourth = (found["error_moment_by_time"][list(truth.orders).index(order)] for order in ORDERS)
    variance = float(found.get("log_likelihood_variance", np.nan))
    return Rung(
        runs=runs,
        collapsed=int(found["collapsed"]),
        square_error=found["rms_error"] ** 2 + blank,
        effective_particles=found["effective_particles"] + blank,
        smallest_ess=float(found.get("smallest_ess", np.nan)),
        kurtosis_ratio=fourth.sum(axis=0) / (3 * (second**2).sum(axis=0)) + blank,
        lost_share=found["lost_share"] + blank,
        variation=found["error_moment_se"] / found["error_moment"] * math.sqrt(runs) + blank,
        unreached_share=found.get("unreached_share", unknown),
        bias_share=found.get("bias_share", unknown) - 2 * found.get("bias_share_se", unknown) + blank,
        likelihood_variance=variance,
        likelihood_variation=found.get("log_likelihood_variance_se", np.float64("nan"))
        / variance
        * runs**0.5,
    )


@dataclass
class Series:
    """One filter on one record."""

    record: int
    name: str
    theory: Theory
    orders: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: (order, functional): whether the study asks for this moment, and theory lets it fall at the usual rate.
    has_rate: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    #: (target, functional): the RMS errors for which the N is wanted.
    target_errors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    rungs: dict[int, Rung] = field(default_factory=dict)

    @property
    def ladder(self) -> list[int]:
        return sorted(self.rungs)
