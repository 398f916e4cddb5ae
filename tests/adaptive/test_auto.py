"""Restarts, and the default that is built on them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import problems

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
RASTRIGIN = problems.rastrigin(6).fun


def landscape(x, center, unit, turn, ripple):
    z = jnp.matmul(turn, (x - center) / unit)
    return jnp.where(ripple, RASTRIGIN(z), jnp.sum(10 ** jnp.linspace(0, 5, 6) * z**2))


def solve(center=1.3, unit=1.0, turn=TURN, ripple=0, budget=60_000, trials=16):
    unit = np.broadcast_to(unit, 6).astype(float)
    args = center * unit, unit, turn, ripple
    space = jaxde.Real(-5 * unit, 5 * unit)
    return jaxde.minimize(
        landscape, space, args=args, trials=trials, max_evaluations=budget, target=1e-4
    )


@pytest.mark.slow
def test_a_rotated_narrow_valley_takes_few_evaluations():
    runs = solve()
    assert runs.success.all()
    assert np.median(runs.nfev) < 5000


@pytest.mark.slow
def test_scales_ten_orders_apart_make_no_difference():
    runs = solve(unit=np.logspace(-5, 5, 6))
    assert runs.success.all()
    assert np.median(runs.nfev) == pytest.approx(np.median(solve().nfev), rel=0.25)


def test_the_center_of_the_box_is_not_favoured():
    in_the_middle, in_a_corner = (np.median(solve(center).nfev) for center in (0.0, 4.0))
    assert in_a_corner < 1.4 * in_the_middle


@pytest.mark.slow
def test_many_minima_are_overcome_by_larger_searches():
    assert solve(turn=np.eye(6), ripple=1).success.all()
    # 60% end below 1, and 35% without larger searches. It takes many trials to tell these apart.
    runs = solve(ripple=1, trials=256)
    assert np.median(runs.fun) < 1
    assert (runs.state.search.memory.restarts > 0).mean() > 0.8


def test_a_small_budget_is_kept():
    assert (solve(budget=100).nfev == 91).all()


@pytest.mark.slow
def test_one_variable_converges_long_before_the_cap():
    result = jaxde.minimize(lambda x: jnp.sin(3 * x) + (x - 1) ** 2 / 10, jaxde.Real(-9, 9))
    assert result.x == pytest.approx(1.5584, abs=1e-3)
    assert result.status == jaxde.Status.CONVERGED
    assert result.nfev < 6000


@pytest.mark.slow
def test_a_thousand_variables():
    problem = problems.shifted(problems.sphere(1000))
    result = jaxde.minimize(problem.fun, problem.space, max_evaluations=40_000)
    rival = jaxde.minimize(problem.fun, problem.space, algorithm=jaxde.DE(), max_evaluations=40_000)
    assert result.fun < 0.25 * rival.fun


@pytest.mark.slow
def test_restarts_act_on_each_trial_alone_and_keep_the_best():
    greedy = jaxde.DE("best/1/bin", population_size=12, CR=0.3)
    options = {"trials": 32, "max_evaluations": 30_000}
    once = jaxde.minimize(RASTRIGIN, [(-4, 6)] * 6, algorithm=greedy, **options)
    again = jaxde.minimize(
        RASTRIGIN,
        [(-4, 6)] * 6,
        algorithm=jaxde.Restarts(greedy),
        history=lambda state: (state.search.memory.restarts, state.costs.min(), state.fun),
        **options,
    )
    restarts, in_population, best = map(np.asarray, again.history)
    assert len(set(np.argmax(restarts > 0, axis=1))) > 8
    np.testing.assert_array_equal(best, np.minimum.accumulate(best, axis=1))
    assert (best <= in_population).all() and (best[:, -1] < in_population[:, -1]).any()
    assert (once.fun < 0.5).mean() < 0.6 and (again.fun < 0.5).mean() > 0.9


def test_restarts_refuse_what_is_no_rule():
    with pytest.raises(TypeError, match="when must be something like"):
        jaxde.Restarts(jaxde.DE(), jaxde.stop.Converged)


@pytest.mark.slow
def test_the_mask_tells_the_members_from_the_padding():
    runs = jaxde.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, max_generations=3, trials=2)
    assert runs.population.shape == (2, 72, 2) and runs.population_mask.shape == (2, 72)
    members = runs.best().population[runs.best().population_mask]
    assert len(np.unique(members, axis=0)) == len(members) == 12
