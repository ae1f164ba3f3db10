"""A large filter runs in blocks: with the same laws as in one piece, and the same numbers on any threads."""

import numpy as np
import pytest
from fixtures.filters import CompiledFilter
from scipy import stats

import pfcore
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.compiler.llvm.memory import padded
from pfcore.compiler.llvm.routine import Bits, Routine, layout_of, pack, unpack
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.resampling.blockwise import BLOCKWISE
from pfcore.distributions import Normal
from pfcore.engines.compiled import engine, memory
from pfcore.engines.compiled.execution import InPieces
from pfcore.models import Growth, LinearGaussian

Y = np.array([[3.0], [0.5], [np.nan], [12.0], [4.0]])
EVERYTHING = {"proposal": "auxiliary", "move": 1, "mixing": 0.5, "ess_threshold": 0.8, "threshold": 1e-3}


@pytest.fixture(autouse=True)
def _more_threads_than_cores(monkeypatch):
    monkeypatch.setattr(engine, "available_cores", lambda: 64)


def run(model, y, n, replications=(0, 1), **options):
    return CompiledFilter(model, y, None, FilterOptions(**options)).run(n, replications)


@pytest.mark.parametrize(
    "options", [{}, {"resampling": "systematic"}, {"resampling": "branching", "max_redraws": 2, **EVERYTHING}]
)
def test_the_numbers_do_not_depend_on_the_threads(options):
    one, *others = (run(Growth(), Y, 40_001, threads=threads, **options) for threads in (1, 2, 5))
    for other in others:
        for name in ("estimate", "ess", "log_predictive", "redraws", "exhausted", "status"):
            np.testing.assert_array_equal(getattr(other, name), getattr(one, name))
    alone = run(Growth(), Y, 40_001, [1], threads=2, **options)
    np.testing.assert_array_equal(alone.estimate[0], one.estimate[1])


@pytest.mark.parametrize("scheme", ["multinomial", "systematic", "residual"])
def test_blocks_leave_the_filters_law_as_it_is(scheme, monkeypatch):
    model, y, count = LinearGaussian(), np.nan_to_num(Y) / 6, 4000
    whole = run(model, y, 70, range(count), resampling=scheme)
    monkeypatch.setattr(memory, "LARGEST_IN_ONE_PIECE", 0)
    monkeypatch.setattr(memory, "SMALLEST_PIECE", 16)
    in_blocks = run(model, y, 70, range(count), resampling=scheme)
    assert not np.array_equal(in_blocks.estimate, whole.estimate)
    for pick in (lambda runs: runs.estimate[:, -1, 0], lambda runs: runs.log_likelihood):
        assert stats.ks_2samp(pick(in_blocks), pick(whole)).pvalue > 1e-4


def offspring(scheme, weights, repeats):
    """The counts of each particle's offspring, in blocks of 16."""
    n, blocks = len(weights), memory.Pieces(16, -(-len(weights) // 16))
    work = {name: np.zeros(*array) for name, array in blocks.arrays(1, n_threads=1).items()}
    work |= {"n_blocks": blocks.number, "block_size": blocks.size, "n_threads": 1}
    work["block_totals"] = np.add.reduceat(weights, range(0, n, 16))
    work |= {"n_particles": n, "total": float(np.cumsum(work["block_totals"])[-1])}
    work |= {"weights": np.r_[weights, np.full(padded(n) - n, np.nan)], "parents": np.zeros(n, np.int32)}
    work["streams"] = start_streams(Purpose.FILTER, 0, n_blocks=blocks.number)

    @Routine
    def resample(code, arguments: Bits):
        given = unpack(code, arguments, layout_of(work))
        execution = InPieces(code, given, ())
        execution.resample(
            scheme, given.n_particles, given.total, given.weights, given.weights, in_order=False
        )

    counts, packed = [], pack(work)
    for _ in range(repeats):
        resample(packed)
        counts.append(np.bincount(work["parents"], minlength=n))
    return np.array(counts)


# Empty blocks at both ends and in the middle, and one with more offspring than a thread holds at once.
WEIGHTS = np.r_[
    np.zeros(16), 1 + np.sin(np.arange(20)), np.zeros(30), 50, 0, 90, 0.3, np.ones(15), np.zeros(20)
]
SHARES = WEIGHTS / WEIGHTS.sum() * len(WEIGHTS)


@pytest.mark.parametrize("scheme", BLOCKWISE)
def test_blockwise_offspring_have_the_schemes_law(scheme):
    counts, edges = offspring(scheme, WEIGHTS, 5000), np.cumsum(SHARES)
    assert not counts[:, WEIGHTS == 0].any()
    ends = counts.cumsum(axis=1)
    if scheme == "deterministic":
        assert (ends == np.floor(edges + 0.5)).all()
        return
    if scheme == "systematic":
        # One offset explains every family.
        assert (np.ptp(ends - edges, axis=1) < 1).all()
        variances = edges % 1 * (1 - edges % 1)
    else:
        variances = edges * (1 - edges / len(edges))
    inner = variances > 0.01
    squares = (ends - edges)[:, inner] ** 2
    assert (abs(ends.mean(axis=0) - edges)[inner] < 4.5 * np.sqrt(variances[inner] / len(ends))).all()
    assert (abs(squares.mean(axis=0) - variances[inner]) < 4.5 * stats.sem(squares)).all()


class Faulty(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(x, 3.5 - x)

    def observation(self, x, t):
        return Normal(x, 1)


def test_a_fault_in_one_block_stops_all_threads_with_the_same_message():
    messages = []
    for threads in (1, 3):
        with pytest.raises(pfcore.PfcoreError, match=r"Faulty\.transition at time 0.*sd is -") as caught:
            run(Faulty(), Y, 50_000, threads=threads)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]
