"""The bootstrap filter of the `particles` library, on whatever model the study names."""

import numpy as np


def run(observations, n_particles, seed, rng, model, functionals, resampling):
    import particles
    from particles.collectors import Moments

    class Bootstrap(particles.FeynmanKac):
        """`particles` counts from the first observed state, which is x_1 here."""

        def M0(self, n):
            return self.M(0, model.initial(n, rng))

        def M(self, t, x):
            return model.transition(x, t, rng)

        def logG(self, t, x_previous, x):
            return model.log_likelihood(x, observations[t], t + 1)

    np.random.seed(seed)  # noqa: NPY002 - the library resamples with NumPy's global generator
    means = Moments(mom_func=lambda weights, x: weights @ functionals(x))
    smc = particles.SMC(
        Bootstrap(len(observations)), n_particles, resampling=resampling, ESSrmin=1.1, collect=[means]
    )
    smc.run()
    return {"estimate": smc.summaries.moments, "log_likelihood": smc.logLt, "ess": smc.summaries.ESSs}
