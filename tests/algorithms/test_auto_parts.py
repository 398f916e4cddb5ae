"""The searches of the default, each by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde._algorithms.auto import sweep
from jaxde._algorithms.auto.model import Quadratic, Seen, fit_quadratic
from jaxde._algorithms.maes import Normal, nearly_normal
from jaxde._base.draws import Draws, seed_from
from jaxde._base.outcome import Fitness
from jaxde._space import as_space

RNG = np.random.default_rng(0)
learn, reshape = jax.jit(Normal.learn), jax.jit(Normal.update_shape)
lowest = jax.jit(Quadratic.lowest)
ROOT = np.geomspace(1, 30, 4)[:, None] * np.linalg.qr(RNG.normal(size=(4, 4)))[0]


def adapt(cost, dimension, generations, batches=1):
    def generation(number, normal):
        z = Draws(seed_from(0)).fold(number).normal((12, dimension))
        ranks = Fitness(jax.vmap(cost)(normal.points(z))).ranks()
        return normal.learn(z, ranks, batches).update_shape(1)

    first = Normal.around(jnp.ones(dimension), jnp.ones(dimension))
    return jax.lax.fori_loop(0, generations, generation, first)


def test_the_matrix_learns_the_inverse_root_of_the_hessian(x64):
    normal = adapt(lambda x: jnp.sum((ROOT @ x) ** 2), 4, 150)
    assert np.linalg.cond(ROOT @ normal.matrix.T) < 4  # from 30
    assert np.abs(normal.mean).max() < 1e-6


def test_many_coordinates_learn_their_scales():
    scales = np.geomspace(1, 100, 120)
    normal = adapt(lambda x: jnp.sum((scales * x) ** 2), 120, 1200)
    assert np.polyfit(np.log(scales), np.log(normal.scales), 1)[0] == pytest.approx(-1, abs=0.25)


def test_it_moves_once_in_so_many_batches_toward_the_better_half():
    z = jnp.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
    once = learn(Normal.around(jnp.zeros(2), jnp.array([1.0, 10])), z, jnp.arange(4), 2)
    twice = learn(once, z, jnp.array([1, 0, 2, 3]), 2)
    np.testing.assert_array_equal(once.mean, 0)
    np.testing.assert_allclose(twice.mean, [0.5, 5], rtol=1e-6)


def model_of(cost):
    x = RNG.normal(size=(30, 4))
    seen = Seen.blank(4).include(x, cost(x))
    return jax.jit(fit_quadratic)(seen, Normal.around(jnp.zeros(4), jnp.ones(4)), jnp.zeros(4))


def test_the_model_finds_the_optimum_of_a_quadratic_despite_a_failed_point(x64):
    best = np.array([0.3, -0.5, 0.1, 0.8])

    def cost(x):
        return np.append(np.inf, 7 + np.sum(((x[1:] - best) @ (np.eye(4) + 0.2)) ** 2, 1))

    model = model_of(cost)
    assert model.is_trusted
    np.testing.assert_allclose(lowest(model), best, atol=0.02)


def test_the_model_is_not_trusted_on_noise_and_steps_no_further_than_a_sample(x64):
    assert np.mean([model_of(lambda x: RNG.normal(size=30)).is_trusted for _ in range(20)]) < 0.3
    step = lowest(model_of(lambda x: x[:, 0]))
    assert -2 <= step[0] < -0.9 and np.abs(step[1:]).max() < 0.1


def test_a_sweep_changes_one_coordinate_and_leaves_no_wide_gap():
    box, base = as_space([(0, 1)] * 3).box(), jnp.full(3, 0.4)
    x = np.asarray(jax.jit(sweep.jumps, static_argnums=4)(box, base, base, jnp.int32(5), 600))
    assert ((x != np.asarray(base)).sum(axis=1) <= 1).all() and ((x >= 0) & (x <= 1)).all()
    assert np.diff(np.sort(x, axis=0), axis=0).max() < 0.05


def test_a_sweep_joins_the_best_gain_of_each_coordinate():
    x = jnp.array([[1.0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 4]])
    costs = jnp.array([-1.0, -2, -1, 1])
    joined = jax.jit(sweep.join_gains)(jnp.zeros(3), x, Fitness(costs), costs < 0)
    assert joined.tolist() == [2, 3, 0]


def test_the_samples_are_nearly_normal(x64):
    quantiles = (np.arange(100_000) + 0.5) / 100_000
    z = np.asarray(nearly_normal(jnp.asarray(quantiles)))
    assert z.var() == pytest.approx(1, abs=1e-3)
    assert np.abs(stats.norm.cdf(z) - quantiles).max() < 3e-3


def test_the_shape_waits_until_it_has_moved():
    z = jnp.array([[2.0, 0], [-2, 0], [0, 1], [0, -1]])
    waiting = learn(Normal.around(jnp.zeros(2), jnp.ones(2)), z, jnp.arange(4), 2)
    np.testing.assert_array_equal(reshape(waiting, 1).deviations, 1)
    lengths = reshape(learn(waiting, z, jnp.arange(4), 2), 1).lengths
    assert lengths[0] > 1 > lengths[1]
