"""`pypomp` as it comes: floats of 32 bits, and its own approximate binomial draws."""

import functools
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp.random import fast_binomial


def rinit(theta_, key, covars, t0):
    return {"S": theta_["susceptible"], "I": theta_["infectious"], "H": 0.0}


def rproc(X_, theta_, key, covars, t, dt):
    for_infections, for_recoveries = jax.random.split(key)
    force = theta_["beta"] * X_["I"] / theta_["population"]
    infected = fast_binomial(for_infections, X_["S"], -jnp.expm1(-force * dt))
    recovered = fast_binomial(for_recoveries, X_["I"], -jnp.expm1(-theta_["recovery"] * dt))
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "H": X_["H"] + recovered}


def dmeas(Y_, X_, theta_, covars, t):
    count, mean, k = Y_["cases"], theta_["reporting"] * X_["H"], theta_["dispersion"]
    constant = gammaln(count + k) - gammaln(k) - gammaln(count + 1) + k * jnp.log(k)
    return constant + xlogy(count, mean) - (count + k) * jnp.log(mean + k)


@functools.cache
def _model(parameters: str, cases: tuple[float, ...]) -> Any:
    theta = {name: float(value) for name, value in json.loads(parameters).items()}
    return pypomp.Pomp(
        ys=pd.DataFrame({"cases": cases}, index=np.arange(1.0, len(cases) + 1)),
        nstep=round(1 / theta.pop("max_dt")),
        theta=pypomp.PompParameters(theta),
        statenames=["S", "I", "H"],
        accumvars=["H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
    )


def run(
    model: str, parameters: dict[str, Any], y: np.ndarray, n: int, scheme: str, replications: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    assert (model, scheme) == ("sir", "systematic")
    pomp = _model(json.dumps(parameters), tuple(y[:, 0]))
    pomp.pfilter(J=n, key=jax.random.key(seed), reps=replications, filter_mean=True)
    result = pomp.results_history[-1]
    return np.asarray(result.filter_mean)[0], np.asarray(result.logLiks)[0]
