import numpy as np


def run(observations, n_particles, rng, model):
    x, log_weights, estimates = model.initial(n_particles, rng), np.zeros(n_particles), []
    for t, y in enumerate(observations):
        x = model.transition(x, t, rng)
        log_weights += model.log_likelihood(x, y, t + 1)
        estimates.append(np.average(x, weights=np.exp(log_weights - log_weights.max())))
    return np.array(estimates)
