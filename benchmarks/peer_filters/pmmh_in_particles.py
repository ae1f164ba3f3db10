"""The CPU time of one draw of the PMMH sampler in `particles`, for the problem on the standard input."""

import json
import sys
import time

import numpy as np
from particles import distributions as laws
from particles import mcmc, state_space_models

NAMES = {"mean": "mu", "persistence": "rho", "sigma": "sigma"}


def main() -> None:
    request = json.load(sys.stdin)
    prior = laws.StructDist(
        {"mu": laws.Normal(scale=2), "rho": laws.Uniform(-1, 1), "sigma": laws.Gamma(1, 1)}
    )
    first = prior.rvs(1)
    for ours, theirs in NAMES.items():
        first[theirs] = request["first"][ours]
    for draws in 3, request["draws"]:  # The first chain compiles its resampling.
        sampler = mcmc.PMMH(
            ssm_cls=state_space_models.StochVol,
            prior=prior,
            data=np.array(request["y"]),
            Nx=100,
            niter=draws,
            theta0=first,
            adaptive=False,
            rw_cov=np.diag([request["scales"][name] ** 2 for name in NAMES]),
        )
        started = time.process_time()
        sampler.run()
    print((time.process_time() - started) / draws)


if __name__ == "__main__":
    main()
