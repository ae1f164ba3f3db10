"""The values that one filter's estimates on one record are measured against."""

import hashlib
from typing import NamedTuple

import numpy as np

ACCUMULATOR_VERSION = 3  # raise it with any change to what an accumulator holds
ROUNDING = 1e-13  # an error below this fraction of the value is rounding


class Truth(NamedTuple):
    """The values that estimates are measured against.

    Arrays have the dimensions (time, functional), and all but the first include `norm`.
    """

    #: None if the study has no reference. Errors are then taken about the replications' mean.
    expectation: np.ndarray | None
    size: np.ndarray  # |expectation|
    posterior_sd: np.ndarray
    error_bound: np.ndarray
    log_likelihood: float
    components: list[int]
    orders: np.ndarray
    exceedances: np.ndarray

    @property
    def fingerprint(self) -> str:
        """Return a hash that is equal for two truths if their accumulators can be merged."""
        return self.fingerprint_in(ACCUMULATOR_VERSION)

    def fingerprint_in(self, version: int) -> str:
        digest = hashlib.sha256(str(version).encode())
        for name, value in self._asdict().items():
            if name != "log_likelihood":  # it is used only after merging
                array = np.asarray(value, float)
                digest.update(repr(array.shape).encode() + np.where(np.isnan(array), np.nan, array).tobytes())
        return digest.hexdigest()


def with_norm(values: np.ndarray, components: list[int]) -> np.ndarray:
    """Append the Euclidean length of the components to the last axis, if there are any."""
    if not components:
        return values
    length = np.sqrt(sum(values[..., place] ** 2 for place in components))
    return np.concatenate([values, length[..., None]], axis=-1)
