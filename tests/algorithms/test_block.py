"""The block particle filter, against separate filters and against its own limit."""

import pickle

import numpy as np
import pytest
from scipy import stats

import pfcore
from pfcore.distributions import Independent, MultivariateNormal, Normal, Uniform
from pfcore.engines.compiled import memory
from pfcore.models import Growth, LinearGaussian

BACKENDS = pytest.mark.parametrize("backend", ["compiled", "numpy"])
SIGMAS = 4.5
Y = np.array([[1.0, -1.0, 2.0], [np.nan, 0.5, 3.0], [np.nan] * 3, [2.0, -2.0, 0.0]])


class Chain(pfcore.Model):
    state_names = {"level": 3, "last": 3}
    coupling: float = 0.0

    def initial(self):
        return Normal(np.zeros(6), 1)

    def transition(self, x, t, rng):
        return np.concatenate([rng.normal(0.8 * x[:3] + self.coupling * np.roll(x[:3], 1), 1), x[:3]])

    def observation(self, x, t):
        return Normal(x[:3], 1)


class ChainArrays(pfcore.ArrayModel):
    state_names = {"level": 3, "last": 3}

    def initial(self, n, rng):
        return rng.normal(size=(n, 6))

    def transition(self, x, t, rng):
        return np.hstack([rng.normal(0.8 * x[:, :3]), x[:, :3]])

    def log_likelihood(self, x, y, t):
        return np.nansum(-0.5 * (y - x[:, :3]) ** 2 - 0.5 * np.log(2 * np.pi), axis=1)


@pytest.mark.parametrize(
    ("model", "backend", "count"),
    [(Chain(), "compiled", 8000), (Chain(), "numpy", 400), (ChainArrays(), "auto", 400)],
)
def test_uncoupled_units_agree_with_separate_filters(model, backend, count):
    runs = pfcore.run_filter(model, Y, 5, count, functionals=["level"], algorithm="block", backend=backend)
    apart = [
        pfcore.run_filter(LinearGaussian(0.8, 1, 1, 1, 0, 1), y, 5, 8000, seed=1 + unit, estimate="resampled")
        for unit, y in enumerate(Y.T)
    ]
    pairs = [(runs.log_likelihood, sum(each.log_likelihood for each in apart))]
    pairs += [(runs.estimate[:, -1, unit], each.estimate[:, -1, 0]) for unit, each in enumerate(apart)]
    pairs += [(runs.ess[:, -1], np.min([each.ess[:, -1] for each in apart], axis=0))]
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > 1e-5


def blockwise_kalman(coupling, blocks):
    """The limit for large N: Kalman's filter, with the blocks made independent after each prediction."""
    move, mean, covariance = (
        0.8 * np.eye(3) + coupling * np.roll(np.eye(3), 1, axis=0),
        np.zeros(3),
        np.eye(3),
    )
    together = np.array(
        [[any(i in block and j in block for block in blocks) for j in range(3)] for i in range(3)]
    )
    for y in Y:
        mean, covariance, seen = (
            move @ mean,
            (move @ covariance @ move.T + np.eye(3)) * together,
            ~np.isnan(y),
        )
        gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + np.eye(seen.sum()))
        mean, covariance = mean + gain @ (y - mean)[seen], covariance - gain @ covariance[seen]
    return mean, covariance


@BACKENDS
def test_coupled_units_reach_the_limit_of_the_blocks(backend):
    blocks, functionals = [[0, 2], [1]], ["level", "level[0] * level[1]", "level[0] * level[2]"]
    options = {"algorithm": "block", "blocks": blocks, "resampling": "systematic", "backend": backend}
    found = pfcore.run_filter(Chain(0.7), Y, 10_000, 30, 0, functionals, **options).estimate.values[:, -1]

    def distance(blocks):
        mean, covariance = blockwise_kalman(0.7, blocks)
        expected = [*mean, *(mean[0] * mean[1:] + covariance[0, 1:])]
        return (abs(found.mean(axis=0) - expected) / stats.sem(found)).max()

    assert distance(blocks) < SIGMAS + 1 < distance([[0, 1, 2]])  # Student's law of 29 degrees is wider.


@BACKENDS
def test_in_a_likelihood_and_a_stepped_filter(backend):
    options = {"algorithm": "block", "blocks": 2, "backend": backend}
    run, f = pfcore.run_filter(Chain(0.3), Y, 20, **options), pfcore.Filter(Chain(0.3), 20, **options)
    for y in Y:
        f.step(y)
        f = pickle.loads(pickle.dumps(f))
    np.testing.assert_array_equal(f.estimate, run.estimate[0, -1])
    np.testing.assert_allclose(f.weights @ f.particles, f.estimate)
    assert f.log_likelihood == run.log_likelihood.item()
    assert pfcore.Likelihood(Chain(), Y, 20, **options)({"coupling": 0.3}, rng=0) == pytest.approx(
        f.log_likelihood
    )


def test_the_numbers_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(memory, "LARGEST_IN_ONE_PIECE", 0)
    monkeypatch.setattr(memory, "SMALLEST_PIECE", 16)
    one, two = (pfcore.run_filter(Chain(0.3), Y, 100, 2, algorithm="block", threads=k) for k in (1, 2))
    assert one.identical(two)


class Boxed(Chain):
    def observation(self, x, t):
        return Independent(Normal(x[0], 1), Uniform(x[1] - 5, x[1] + 5), Normal(x[2], 1))


@BACKENDS
def test_a_block_without_weight_collapses_the_run(backend):
    runs = pfcore.run_filter(
        Boxed(), [[0, 0, 0], [0, 99, 0], [0, 0, 0]], 50, algorithm="block", backend=backend
    )
    assert runs.log_likelihood.item() == -np.inf and runs.status.item() == 2
    assert np.isnan(runs.estimate[0, :, 0]).values.tolist() == [False, True, True]


class Correlated(Chain):
    def observation(self, x, t):
        return MultivariateNormal(x[:3], np.eye(3) + 0.5)


class Uneven(Chain):
    state_names = {"level": 4, "last": 2}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Growth(), {}, "needs a model with units, and Growth has none"),
        (Uneven(), {}, "groups of 2 and of 4"),
        (Correlated(), {}, "channels that are not independent"),
        (Chain(), {"blocks": [[0, 1], [1, 2]]}, "overlap, since unit 1"),
        (Chain(), {"blocks": [[0], [2]]}, "unit 1 is in no block"),
        (Chain(), {"blocks": [[0, 1], [2, 3]]}, "there is no unit 3"),
        (Chain(), {"blocks": 0}, "blocks: must be a number of units"),
        (Chain(), {"resampling": "branching"}, "different numbers of particles"),
        (Chain(), {"move": 1}, "move: cannot be combined with algorithm: block"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(model, Y[:, 0] if isinstance(model, Growth) else Y, 5, algorithm="block", **options)
