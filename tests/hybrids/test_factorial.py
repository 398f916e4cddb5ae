import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.algorithms.pso import PSO
from jaxde.operators.control.factorial import Factorial, SwarmFactorial, moved, significant_effects


def by_regression(responses, factors, alpha):
    """The significant signs, by t-tests on the saturated linear model."""
    levels = np.tile([*itertools.product((-1, 1), repeat=factors)], (len(responses), 1))
    terms = [t for n in range(factors + 1) for t in itertools.combinations(range(factors), n)]
    design = np.stack([levels[:, list(term)].prod(axis=1) for term in terms], axis=1)
    slopes, (squares,), *_ = np.linalg.lstsq(design, responses.ravel())
    freedom = len(design) - len(terms)
    errors = np.sqrt(squares / freedom * np.diag(np.linalg.inv(design.T @ design)))
    signs = np.sign(slopes) * (2 * stats.t.sf(np.abs(slopes / errors), freedom) < alpha)
    return signs[[1 <= len(term) <= 2 for term in terms]]


@pytest.mark.parametrize("factors", [2, 3])
def test_the_analysis_of_variance_agrees_with_regression(factors):
    rng = np.random.default_rng(0)
    responses = rng.random((200, 10, 2**factors)) + 0.5 * rng.random((200, 1, 2**factors))
    replicates = rng.integers(2, 11, 200)
    found = jax.jit(jax.vmap(lambda y, n: significant_effects(y, n, 0.05)))(responses, replicates)
    wanted = [
        by_regression(y[:n], factors, 0.05) for y, n in zip(responses, replicates, strict=True)
    ]
    np.testing.assert_array_equal(found, wanted)
    assert 0.1 < np.abs(wanted).mean() < 0.9


def test_levels_move_and_keep_apart_inside_their_range():
    levels = np.array([[0.5, 0.9], [0.5, 0.9], [0.5, 0.9], [0.9, 1.0], [0.05, 0.1]])
    new = jax.jit(moved)(levels, np.array([1, -1, 0, 1, -1]), np.ones(5))
    wanted = [[0.6, 0.95], [0.45, 0.8], [0.5, 0.9], [0.95, 1.0], [0.05, 0.1]]
    np.testing.assert_allclose(new, wanted, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "good", "bad"),
    [
        (jaxde.DE(population_size=64, control=Factorial()), "CR", "F"),
        (PSO(population_size=64, control=SwarmFactorial()), "c2", "w"),
    ],
)
def test_levels_go_the_way_of_the_gains(algorithm, good, bad):
    def generation(state, noise):
        _, state = algorithm.ask(state)
        used = state.pending.notes
        gains = 3 + used[good] - used[bad] + noise
        before = jnp.where(state.asks == 0, 0, state.search.members.cost)
        return algorithm.tell(state, before - gains), used

    noise = 0.1 * np.random.default_rng(0).random((7, 64))
    run = jax.jit(lambda: jax.lax.scan(generation, algorithm.init(0, jaxde.Real(0, 1)), noise)[1])
    used = jax.device_get(run())
    assert len(set(np.bincount(used["group"][1]))) == 1
    assert used[good][-1].min() - used[good][0].min() == pytest.approx(0.2, abs=1e-5)
    assert used[bad][-1].max() - used[bad][0].max() == pytest.approx(-0.2, abs=1e-5)


def test_bad_levels_are_refused():
    with pytest.raises(ValueError, match=r"w must be in \[0, 1\]"):
        SwarmFactorial(w=(0.5, 1.5))
    with pytest.raises(ValueError, match="low level below"):
        Factorial(F=(0.9, 0.5))
