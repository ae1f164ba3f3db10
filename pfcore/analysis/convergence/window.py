"""The asymptotic window: the top of the ladder, as far down as log moment is straight in log N.

Nothing here knows the slope that theory expects.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

MIN_POINTS = 3
# A window is straight if it passes at the first level. The second is for a ladder on which none does,
# as happens by chance to one straight ladder in a few hundred.
LEVELS = (1e-2, 1e-4)
_SMALLEST_SE = 1e-9  # keeps the weights finite if all replications agree


class Window(NamedTuple):
    start: int  # index of its first point
    straight: bool


def weights_of(se: np.ndarray) -> np.ndarray:
    """Inverse variances of the log moments, none above the median's.

    A heavy-tailed sample that misses its tail has both a low moment and a low standard error, and would
    otherwise pull the line hardest just when it is most wrong.
    """
    return 1 / np.maximum(se, max(float(np.median(se)), _SMALLEST_SE)) ** 2


def straightness(log_n: np.ndarray, log_moment: np.ndarray, se: np.ndarray) -> float:
    """A p-value for "the points lie on a line", against both scatter and a bend."""
    root = np.sqrt(weights_of(se))
    basis = np.linalg.qr(root[:, None] * np.vander(log_n - log_n.mean(), 3, increasing=True))[0]
    scaled = root * (log_moment - log_moment.mean())
    parts = basis.T @ scaled
    residual = scaled - basis[:, :2] @ parts[:2]
    return float(min(chdtrc(len(log_n) - 2, residual @ residual), chdtrc(1, parts[2] ** 2)))


def choose_window(log_n: np.ndarray, log_moment: np.ndarray, se: np.ndarray, lowest: int = 0) -> Window:
    """The longest straight run of points that ends at the top and starts at `lowest` or above.

    `se` holds the standard errors of the log moments. If no run is straight: the top three points.
    """
    last = len(log_n) - MIN_POINTS
    starts = range(min(lowest, last), last + 1)
    p_values = [straightness(log_n[start:], log_moment[start:], se[start:]) for start in starts]
    for level in LEVELS:
        for start, p_value in zip(starts, p_values, strict=True):
            if p_value >= level:
                return Window(start, True)
    return Window(last, False)
