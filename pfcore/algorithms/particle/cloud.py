"""Weighted particles."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LEAST_LOG_WEIGHT = -690.0
"""A weight below 1e-300 of the largest is zero: subnormal arithmetic is slow, and changes no sum."""


@dataclass(frozen=True, eq=False)
class Cloud:
    #: (component, particle).
    x: np.ndarray
    log_weights: np.ndarray
    #: Each particle's index in the last weighted cloud. None if every particle is in its own place.
    ancestors: np.ndarray | None = None
    #: The state that each was predicted from, and the log of the weight that the prediction earned.
    parent: np.ndarray | None = None
    increment: np.ndarray | None = None

    def __len__(self) -> int:
        return self.x.shape[1]

    @cached_property
    def _normalised(self) -> tuple[np.ndarray, float]:
        largest = self.log_weights.max(initial=-math.inf)
        if largest == -math.inf:
            return np.zeros(len(self)), largest
        relative = self.log_weights - largest
        weights = np.exp(np.maximum(relative, _LEAST_LOG_WEIGHT))
        weights *= relative > _LEAST_LOG_WEIGHT
        total = weights.sum()
        weights *= 1 / total
        return weights, largest + math.log(total)

    @property
    def weights(self) -> np.ndarray:
        """They sum to 1."""
        return self._normalised[0]

    @property
    def log_total(self) -> float:
        """The log of the sum of the weights as they are: -inf when the filter has collapsed."""
        return self._normalised[1]

    @property
    def ess(self) -> float:
        return float(1 / np.einsum("i,i->", self.weights, self.weights))

    def taken(self, indices: np.ndarray, log_weights: np.ndarray, *, to_move: bool = False) -> "Cloud":
        """The particles at `indices`, with new weights. Only a move needs their past."""
        ancestors = indices if self.ancestors is None else self.ancestors[indices]
        kept = (self.parent, self.increment) if to_move else ()
        past = [None if array is None else array.take(indices, axis=-1) for array in kept]
        return Cloud(self.x.take(indices, axis=1), log_weights, ancestors, *past)
