"""JAX: a jitted `vmap` over replications of a `scan` over time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

jax.config.update("jax_enable_x64", True)


def _laws(name: str, p: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The first state and the next one from standard normals (n, dimension), and the log-likelihood."""
    if name == "growth":
        return (
            lambda z: p["initial_variance"] ** 0.5 * z,
            lambda x, t, z: (
                x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * t) + p["process_variance"] ** 0.5 * z
            ),
            lambda x, y: norm.logpdf(y[0], x[:, 0] ** 2 / 20, p["observation_variance"] ** 0.5),
        )
    if name == "stochastic_volatility":
        return (
            lambda z: p["mean"] + p["sigma"] / (1 - p["persistence"] ** 2) ** 0.5 * z,
            lambda x, t, z: p["mean"] + p["persistence"] * (x - p["mean"]) + p["sigma"] * z,
            lambda x, y: -0.5 * (jnp.log(2 * jnp.pi) + x[:, 0] + y[0] ** 2 * jnp.exp(-x[:, 0])),
        )
    factor, whiten = jnp.linalg.cholesky(p["q"]), jnp.linalg.inv(jnp.linalg.cholesky(p["r"]))
    return (
        lambda z: z,
        lambda x, t, z: x @ p["a"].T + z @ factor.T,
        lambda x, y: norm.logpdf((y - x @ p["c"].T) @ whiten.T).sum(axis=1) + jnp.log(jnp.diag(whiten)).sum(),
    )


def _parents(key: Any, weights: Any, scheme: str) -> Any:
    n, edges = len(weights), jnp.cumsum(weights)
    if scheme == "multinomial":
        return jnp.searchsorted(edges, jax.random.uniform(key, (n,)) * edges[-1]).clip(max=n - 1)
    ends = (edges * (n / edges[-1]) + jax.random.uniform(key)).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop")).clip(max=n - 1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _filter(model: str, n: int, scheme: str, parameters: dict[str, Any], ys: Any, keys: Any) -> Any:
    first, predict, log_likelihood = _laws(model, parameters)
    shape = n, len(parameters["a"]) if "a" in parameters else 1

    def step(x: Any, given: Any) -> Any:
        t, y, key = given
        for_noise, for_parents = jax.random.split(key)
        x = predict(x, t, jax.random.normal(for_noise, shape))
        log_weights = log_likelihood(x, y)
        weights = jnp.exp(log_weights - log_weights.max())
        results = weights @ x / weights.sum(), log_weights.max() + jnp.log(weights.mean())
        return x[_parents(for_parents, weights, scheme)], results

    def replication(key: Any) -> Any:
        keys = jax.random.split(key, len(ys) + 1)
        start = first(jax.random.normal(keys[0], shape))
        _, (means, increments) = jax.lax.scan(step, start, (jnp.arange(len(ys)), ys, keys[1:]))
        return means, increments.sum()

    return jax.vmap(replication)(keys)


def run(
    model: str, parameters: dict[str, Any], y: np.ndarray, n: int, scheme: str, replications: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    keys = jax.random.split(jax.random.key(seed), replications)
    arrays = {name: np.array(value, float) for name, value in parameters.items()}
    means, log_likelihoods = _filter(model, n, scheme, arrays, y, keys)
    return np.asarray(means), np.asarray(log_likelihoods)
