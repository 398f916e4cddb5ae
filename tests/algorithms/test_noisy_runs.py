"""Whole runs on noisy and moving objectives."""

import types

import jax
import jax.numpy as jnp
import moving_peaks
import noisy_sphere
import numpy as np
import pytest

import jaxde
from jaxde import DE, Outcome
from jaxde._finish.estimate import fresh_estimate
from jaxde._objective.wrappers import as_objective

SPACE = jaxde.Real(-5, 5, shape=4)


@jaxde.noisy
def noisy_bowl(x, key):
    true = jnp.sum(x**2)
    return Outcome(true + jax.random.normal(key), inequality=x[0] - 4, aux=true)


@jaxde.dynamic
def drifting_bowl(x, generation):
    return jnp.sum((x - 0.01 * generation) ** 2) + generation


@pytest.mark.slow
def test_the_reported_cost_is_unbiased_and_its_point_beats_the_luckiest():
    algorithm = DE(population_size=20)
    runs = jaxde.minimize(noisy_bowl, SPACE, algorithm=algorithm, max_evaluations=6000, trials=200)
    true = np.sum(np.square(runs.x), axis=1)
    np.testing.assert_allclose(runs.aux, true, rtol=1e-5)
    errors = (np.asarray(runs.fun) - true) * np.sqrt(64)
    assert abs(errors.mean()) < 4 / np.sqrt(200)
    assert errors.std() == pytest.approx(1, abs=0.2)
    assert (runs.nfev == 256 + 20 * (np.asarray(runs.nit) + 1)).all() and runs.nfev.max() <= 6000

    members = jax.tree.map(np.asarray, runs.state.search.members.outcome)
    luckiest = members.aux[np.arange(200), members.cost.argmin(axis=1)]
    assert (members.cost.min(axis=1) - luckiest).mean() < -3
    assert true.mean() < luckiest.mean() / 2


@pytest.mark.parametrize(
    ("budget", "noisy", "dynamic"),
    [(10, 1, 1), (105, 5, 5), (639, 31, 8), (1000, 32, 8), (10**6, 256, 8), (None, 64, 8)],
)
def test_the_estimate_takes_a_twentieth_of_the_budget_at_most(budget, noisy, dynamic):
    assert fresh_estimate(noisy_bowl).evaluations(4, budget) == noisy
    assert fresh_estimate(drifting_bowl).evaluations(4, budget) == dynamic
    assert fresh_estimate(as_objective(jnp.sum)) is None


@pytest.mark.slow
def test_with_few_evaluations_the_best_point_stays_and_only_its_cost_is_new():
    @jax.jit
    def finished(running):
        algorithm = DE(population_size=5)
        state = algorithm.init(0, SPACE, outcome=noisy_bowl(jnp.zeros(4), jax.random.key(0)))
        state = jaxde.step(algorithm, noisy_bowl, state).replace(running=running)
        plan = types.SimpleNamespace(algorithm=algorithm, objective=noisy_bowl, arguments=())
        return state, fresh_estimate(noisy_bowl)(plan, state, 5)

    before, after = finished(True)
    assert after.best.x.tolist() == before.best.x.tolist() and after.nfev == 10
    assert after.fun != before.fun
    before, after = finished(False)
    assert after.fun == before.fun and after.nfev == 5


@pytest.mark.slow
def test_a_moving_objective_is_reported_as_it_is_in_the_last_generation():
    algorithm = DE(population_size=20)
    result = jaxde.minimize(drifting_bowl, SPACE, algorithm=algorithm, max_generations=50)
    assert result.fun == pytest.approx(drifting_bowl(np.asarray(result.x), 50))
    assert result.nfev == 20 * 51 + 8


def test_wrappers_stack_round_the_default():
    algorithm = jaxde.TimeAveraged(jaxde.Repeated(jaxde.Reevaluated(jaxde.Auto(batch_size=5)), 2))

    def generation():
        x, state = algorithm.ask(algorithm.init(0, SPACE, max_evaluations=20_000))
        return x, algorithm.tell(state, x[:, 0])

    assert jax.eval_shape(generation)[0].shape == (2 * (2 * 5 + 1) + 1, 4)


@pytest.mark.slow
def test_stacked_wrappers_keep_the_budget_and_the_time_average_beats_the_final_best():
    repeated = jaxde.Repeated(noisy_sphere.PLAIN.replace(population_size=20), 2)
    runs = jaxde.minimize(
        noisy_sphere.sphere,
        jaxde.Real(-1e-6, 1e-6, shape=4, bounded=False),  # a start at the level of the noise
        algorithm=jaxde.TimeAveraged(repeated, 0.8),
        args=(1e-6, 0.0),
        max_evaluations=20_000,
        trials=40,
    )
    assert 19_800 < runs.nfev.min() <= runs.nfev.max() <= 20_000
    state = jax.tree.map(np.asarray, runs.state.search.members)
    finals = state.x[np.arange(40), state.cost.argmin(axis=1)]
    averaged, final = (np.sum(np.square(x), axis=1).mean() for x in (runs.x, finals))
    assert averaged < 0.8 * final


@pytest.mark.slow
def test_on_moving_peaks_dynde_is_far_ahead_of_plain_de():
    plain, _, spent = moving_peaks.errors(DE(population_size=50), 100, 30, 3)
    dynde, reported, spent_by_dynde = moving_peaks.errors(jaxde.DynDE(), 41, 30, 3)
    assert dynde.max() < plain.min() / 2
    assert reported.mean() < 1.2 * dynde.mean()
    assert spent_by_dynde.max() <= spent.min()


def test_a_shared_key_is_one_for_all_asks_of_a_generation():
    fun = jaxde.noisy(lambda x, key: jax.random.uniform(key), shared_key=True)
    algorithm = DE(population_size=6, updating=jaxde.operators.Sequential())
    advance = jax.jit(lambda state: jaxde.step(algorithm, fun, state))
    first = advance(jax.jit(lambda: algorithm.init(0, SPACE, outcome=0.0))())
    later = advance(first.replace(search=first.search.with_made(jnp.int32(0))))
    assert len(set(first.costs.tolist())) == len(set(later.costs.tolist())) == 1
    assert first.costs[0] != later.costs[0]


def test_what_a_shared_key_would_mislead_is_refused():
    fun = jaxde.noisy(noisy_bowl, shared_key=True)
    with pytest.raises(ValueError, match="Repeated would get the same cost"):
        jaxde.minimize(fun, SPACE, algorithm=jaxde.Repeated(DE()), max_generations=3)
    with pytest.raises(ValueError, match="batch_size must be at least 4"):
        jaxde.minimize(fun, SPACE, algorithm=jaxde.Auto(batch_size=3))
    with pytest.raises(TypeError, match="shared_key must be"):
        jaxde.noisy(noisy_bowl, shared_key="yes")
