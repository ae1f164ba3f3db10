"""A model on which the law of the whole filter is known exactly."""

import numpy as np
import pytest
from scipy import stats

import pfcore


class TwoStates:
    """With multinomial resampling, the number of particles in state 1 is a Markov chain."""

    parameters = {"initial_probabilities": [0.5, 0.5], "means": [0, 1], "sds": 0.5}
    model = pfcore.models.HiddenMarkov(**parameters)
    y = np.array([0.1, -0.2, 1.2, 0.6, 0.3])

    def __init__(self):
        self.exact = pfcore.exact_filter(self.model, self.y)

    def rows(self, n):
        """For each row, the count's transition matrix and the size of the error at each count."""
        counts, shares = np.arange(n + 1), np.array([0.5])
        for y, mean in zip(self.y, self.exact.expectation.values[:, 0], strict=True):
            matrix = stats.binom.pmf(counts, n, 0.1 + 0.7 * shares[:, None])
            odds = np.exp(4 * y - 2)
            shares = counts * odds / (counts * odds + n - counts)
            yield matrix, np.abs(shares - mean)

    def first_passage(self, n, levels):
        """By row, the probability that the error first passes its level there."""
        law, found = np.ones(1), []
        for (matrix, errors), level in zip(self.rows(n), np.broadcast_to(levels, len(self.y)), strict=True):
            law = law @ matrix
            found.append(law @ (errors > level))
            law *= errors <= level
        return np.array(found)

    def lost_moment(self, n, levels, order):
        """The mean over rows of E |error|^order where that is above the row's level."""
        law, total = np.ones(1), 0.0
        for (matrix, errors), level in zip(self.rows(n), levels, strict=True):
            law = law @ matrix
            total += law @ (errors**order * (errors > level))
        return total / len(self.y)


@pytest.fixture(scope="session")
def two_states():
    return TwoStates()
