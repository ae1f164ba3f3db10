from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def growth():
    """The shipped record and its exact filter."""
    folder = Path(__file__).parents[2] / "data" / "growth"
    return tuple(
        np.genfromtxt(folder / name, delimiter=",", names=True) for name in ("record.csv", "exact.csv")
    )
