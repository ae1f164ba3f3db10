"""A pendulum on SciPy's ODE solver, standing for any simulator that exists already."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import norm

import pfcore


def swing(time, state):
    angle, speed = state.reshape(2, -1)
    return np.concatenate([speed, -np.sin(angle) - 0.1 * speed])


class Pendulum(pfcore.ArrayModel):
    state_names = ("angle", "speed")

    def initial(self, n, rng):
        return rng.normal([1.0, 0.0], 0.3, (n, 2))

    def transition(self, x, t, rng, time, dt):
        end = solve_ivp(swing, (time, time + dt), x.T.ravel(), t_eval=[time + dt], rtol=1e-6).y
        return end.reshape(2, -1).T + rng.normal(0, 0.1 * dt**0.5, x.shape)

    def log_likelihood(self, x, y, t):
        return norm.logpdf(y, np.sin(x[:, 0]), 0.2)

    def observe(self, x, t, rng):
        return rng.normal(np.sin(x[:, 0]), 0.2)
