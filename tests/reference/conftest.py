from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pfcore

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture(scope="session")
def growth_record():
    return pd.read_csv(DATA / "growth" / "record.csv")["y"].to_numpy()


@pytest.fixture(scope="session")
def growth_exact():
    return pd.read_csv(DATA / "growth" / "exact.csv")


@pytest.fixture(scope="session")
def nile():
    return pd.read_csv(DATA / "nile" / "flow.csv")["flow"].to_numpy(float)


@pytest.fixture
def gappy():
    """Twelve observations, with gaps at the start, in a run and at the end."""
    y = 1.3 * np.random.default_rng(0).standard_normal(12)
    y[[0, 5, 6, 11]] = np.nan
    return y


@pytest.fixture(scope="session")
def model_of():
    """Makes a model from its initial law and functions for the other two."""

    def make(start, move, see):
        class Custom(pfcore.Model):
            def initial(self):
                return start

            def transition(self, x, t):
                return move(x, t)

            def observation(self, x, t):
                return see(x, t)

        return Custom()

    return make
