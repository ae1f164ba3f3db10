"""A Markov chain on finitely many states, seen through normal noise."""

import numpy as np

from pfcore.dispatch import Value
from pfcore.distributions import Categorical, Distribution, Normal
from pfcore.math import exp, log
from pfcore.models.base import Matrix, Model, Numbers, Vector


class HiddenMarkov(Model):
    """x_t is one of 0, ..., K - 1, and y_t is Normal(means[x_t], sds[x_t]).

    Row i of the matrix is the law of the state that follows i. One number for `sds` serves every state.
    Unless they are given, the initial law is uniform and the means are 0, ..., K - 1.

    Parameters
    ----------
    transition_matrix : matrix
        K by K, with rows that sum to 1.
    initial_probabilities, means : sequence of K floats, optional
    sds : float or sequence of K floats

    Examples
    --------
    >>> HiddenMarkov(transition_matrix=[[0.5, 0.5], [0.1, 0.9]]).transition(1, 0).probabilities
    (0.1, 0.9)
    """

    transition_matrix: Matrix = ((0.9, 0.1), (0.2, 0.8))
    initial_probabilities: Vector | None = None
    means: Vector | None = None
    sds: Numbers = 0.5

    def initial(self) -> Distribution:
        return Categorical(list(self._initial_probabilities))

    def transition(self, x: Value, t: Value) -> Distribution:
        return Categorical(self.transition_matrix[x])

    def observation(self, x: Value, t: Value) -> Distribution:
        return Normal(self._means[x], self._sds[x])

    def proposal(self, x: Value, y: Value, t: Value) -> Distribution:
        """The optimal proposal, p(x_{t+1} | x_t, y_{t+1})."""
        return Categorical(self._joint(x, y)[0])

    def lookahead(self, x: Value, y: Value, t: Value) -> Value:
        """The optimal auxiliary weight, log p(y_{t+1} | x_t)."""
        scaled, log_scale = self._joint(x, y)
        return log(sum(scaled)) + log_scale

    def _joint(self, x: Value, y: Value) -> tuple[list[Value], Value]:
        """p(x_{t+1}, y | x_t) for each next state over the largest of them, and the log of that one."""
        states = zip(self.transition_matrix[x], self._means, self._sds, strict=True)
        logs = [log(probability) + Normal(mean, sd).log_density(y) for probability, mean, sd in states]
        largest = max(logs)
        return [exp(value - largest) for value in logs], largest

    def check(self) -> None:
        states = len(self.transition_matrix)
        if self.transition_matrix.shape != (states, states):
            raise ValueError("transition_matrix: must be square")
        for name in ("initial_probabilities", "means", "sds"):
            if np.shape(getattr(self, name)) not in ((), (states,)):
                raise ValueError(f"{name}: must have {states} entries, one for each state")
        for name, rows in (
            ("transition_matrix", self.transition_matrix),
            ("initial_probabilities", self._initial_probabilities),
        ):
            if (rows < 0).any() or not np.allclose(rows.sum(axis=-1), 1.0, rtol=0, atol=1e-6):
                which = "each row must" if rows.ndim == 2 else "must"
                raise ValueError(f"{name}: {which} hold probabilities that sum to 1")
        if (self.sds <= 0).any():
            raise ValueError("sds: must be positive")

    @property
    def _initial_probabilities(self) -> np.ndarray:
        states = len(self.transition_matrix)
        return (
            np.full(states, 1 / states) if self.initial_probabilities is None else self.initial_probabilities
        )

    @property
    def _means(self) -> np.ndarray:
        return np.arange(len(self.transition_matrix), dtype=float) if self.means is None else self.means

    @property
    def _sds(self) -> np.ndarray:
        return self.sds * np.ones(len(self.transition_matrix))
