"""The `particles` package, used as its documentation shows."""

from typing import Any

import numpy as np
import particles
from particles import collectors, kalman
from particles import distributions as laws
from particles import state_space_models as models


class Growth(models.StateSpaceModel):
    def PX0(self) -> Any:
        return laws.Normal(scale=self.initial_variance**0.5)

    def PX(self, t: int, x: np.ndarray) -> Any:
        return laws.Normal(x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t), self.process_variance**0.5)

    def PY(self, t: int, _: np.ndarray, x: np.ndarray) -> Any:
        return laws.Normal(x * x / 20, self.observation_variance**0.5)


class UnobservedStart(models.Bootstrap):
    """`particles` observes its first state, so that is x_1."""

    def M0(self, n: int) -> np.ndarray:
        return self.M(0, super().M0(n))

    def Gamma0(self, u: np.ndarray) -> np.ndarray:
        return self.Gamma(0, super().M0(len(u)), u)


def _model(name: str, p: dict[str, Any]) -> Any:
    if name == "growth":
        return Growth(**p)
    if name == "stochastic_volatility":
        return models.StochVol(mu=p["mean"], rho=p["persistence"], sigma=p["sigma"])
    a, q, c, r = (np.array(p[key]) for key in "aqcr")
    return kalman.MVLinearGauss(F=a, G=c, covX=q, covY=r, cov0=np.eye(len(a)))


def run(
    model: str, parameters: dict[str, Any], y: np.ndarray, n: int, scheme: str, replications: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    np.random.seed(seed)  # noqa: NPY002 (the package draws from the global state)
    problem = UnobservedStart(ssm=_model(model, parameters), data=y if y.shape[1] > 1 else y[:, 0])
    means, log_likelihoods = [], []
    chosen = {"qmc": True} if scheme == "sqmc" else {"resampling": scheme}
    for _ in range(replications):
        mean = collectors.Moments(mom_func=lambda weights, x: weights @ x)
        smc = particles.SMC(fk=problem, N=n, **chosen, ESSrmin=1.1, collect=[mean])
        smc.run()
        means.append(np.reshape(smc.summaries.moments, (len(y), -1)))
        log_likelihoods.append(smc.logLt)
    return np.array(means), np.array(log_likelihoods)
