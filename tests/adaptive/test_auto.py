"""The default in whole runs, and restarts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators, problems
from jaxde._core import Budget, Outlook

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
RASTRIGIN = problems.rastrigin(6).fun


def landscape(x, center, unit, turn, ripple):
    z = jnp.matmul(turn, (x - center) / unit)
    return jnp.where(ripple, RASTRIGIN(z), jnp.sum(10 ** jnp.linspace(0, 5, 6) * z**2))


def solve(center=1.3, unit=1.0, turn=TURN, ripple=0, budget=60_000, trials=16, **options):
    unit = np.broadcast_to(unit, 6).astype(float)
    args = center * unit, unit, turn, ripple
    space = jaxde.Real(-5 * unit, 5 * unit)
    return jaxde.minimize(
        landscape, space, args=args, trials=trials, max_evaluations=budget, target=1e-4, **options
    )


@pytest.mark.slow
def test_a_rotated_narrow_valley_takes_few_evaluations():
    runs = solve()
    assert runs.success.all()
    assert np.median(runs.nfev) < 2500  # its DE alone takes 3,500


@pytest.mark.slow
def test_scales_ten_orders_apart_make_no_difference():
    runs = solve(unit=np.logspace(-5, 5, 6))
    assert runs.success.all()
    assert np.median(runs.nfev) == pytest.approx(np.median(solve().nfev), rel=0.25)


@pytest.mark.slow
def test_the_center_of_the_box_is_not_favoured():
    in_the_middle, in_a_corner = (np.median(solve(center).nfev) for center in (0.0, 4.0))
    assert in_a_corner < 1.4 * in_the_middle


@pytest.mark.slow
def test_separable_ripples_are_swept_and_turned_ones_take_larger_searches():
    separable, turned = solve(turn=np.eye(6), ripple=1), solve(ripple=1)
    assert separable.success.all() and np.median(separable.nfev) < 6000
    # A single small strategy ends near 8.
    assert np.median(turned.fun) < 1.5 and (turned.state.search.memory.restarts > 0).mean() > 0.7


@pytest.mark.slow
def test_a_good_guess_saves_evaluations_and_a_bad_one_costs_few():
    def needed(x0):
        runs = solve(turn=np.diag(10 ** -np.linspace(0, 2.5, 6)), x0=np.full(6, x0))
        assert runs.success.all()
        return np.median(runs.nfev)

    none = np.median(solve(turn=np.diag(10 ** -np.linspace(0, 2.5, 6))).nfev)
    assert needed(1.31) < 0.6 * none and needed(-4.9) < 1.25 * none


@pytest.mark.slow
def test_a_run_ends_converged_whatever_its_budget():
    for budget in 2000, 7000, 20_000:
        runs = solve(ripple=1, budget=budget)
        gaps = np.abs(runs.population - np.asarray(runs.x)[:, None]).max(axis=2)
        assert np.median(gaps[np.asarray(runs.population_mask)]) < 0.1


@pytest.mark.slow
def test_an_optimum_on_the_bounds_is_met():
    runs = solve(center=np.array([7.0, -6, 1, 2, 9, -1]), turn=np.eye(6), budget=6000)
    np.testing.assert_allclose(np.median(runs.x, axis=0)[[1, 4]], [-5, 5], atol=1e-4)
    assert (np.abs(runs.x) <= 5).all()


@pytest.mark.slow
def test_a_small_budget_gets_a_model_and_is_used_to_the_last():
    runs = solve(budget=600)
    assert runs.success.mean() > 0.8  # without the model, none does
    for budget in 1, 7:
        assert (solve(budget=budget).nfev == budget).all()
    # A run keeps its shapes when it goes on under a larger budget.
    longer = solve(budget=3000, state=runs.state)
    assert longer.success.all() and (longer.nfev >= runs.nfev).all()


@pytest.mark.slow
@pytest.mark.parametrize(("batch_size", "generations"), [(2, 1500), (512, 50)])
def test_every_generation_has_batch_size_distinct_candidates(batch_size, generations):
    algorithm = jaxde.Auto(batch_size=batch_size)

    def generation(state, _):
        x, state = algorithm.ask(state)
        costs = jax.vmap(landscape, (0, None, None, None, None))(x, 1.3, 1.0, TURN, 0)
        return algorithm.tell(state, costs), x

    first = algorithm.init(0, [(-5, 5)] * 6, outcome=0.0, max_generations=generations)
    state, x = jax.lax.scan(generation, first, length=generations)
    assert x.shape[1] == batch_size and state.nfev == batch_size * generations
    assert len(np.unique(early := x[: generations // 3].reshape(-1, 6), axis=0)) == len(early)
    assert state.fun < 1e-4
    with pytest.raises(ValueError, match=f"run with {batch_size} candidates"):
        jaxde.Auto(batch_size=9).ask(state)


def test_the_width_of_a_generation_follows_what_is_known():
    def width(algorithm=None, **known):
        return (algorithm or jaxde.Auto()).specialize(Outlook(10, **known)).sizes(10).width

    assert width() == width(budget=Budget(100_000)) == 10
    assert width(budget=Budget(500)) == 1 and width(budget=Budget(500), parallel=True) == 10
    assert width(budget=Budget(generations=50)) == 21
    assert width(jaxde.Auto(population_size=30), budget=Budget(500)) == 20
    assert width(jaxde.Auto(batch_size=7, repair=operators.clip)) == 7


def test_a_bad_batch_size_is_refused():
    with pytest.raises(ValueError, match="batch_size must be"):
        jaxde.Auto(batch_size=0)
    with pytest.raises(TypeError, match="batch_size decides"):
        jaxde.Auto(batch_size=4, updating=operators.Sequential())


@pytest.mark.slow
def test_a_fit_stops_soon_after_it_is_found():
    t = np.linspace(0, 5, 40)
    data = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.02 * np.cos(40 * t)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - data) ** 2)

    runs = jaxde.minimize(misfit, [(0, 10), (0, 10), (-5, 5)], trials=8)
    np.testing.assert_allclose(runs.x, np.tile([2.5, 1.3, 0.5], (8, 1)), atol=0.05)
    assert (runs.status == jaxde.Status.CONVERGED).all() and np.median(runs.nfev) < 7000


@pytest.mark.slow
def test_under_noise_the_point_is_good_and_not_lucky():
    @jaxde.noisy
    def fun(x, key, ripple, noise):
        cost = jnp.where(ripple, RASTRIGIN(x - 2), jnp.sum((x - 2) ** 2))
        return cost + noise * jax.random.normal(key)

    def solved(*args):
        return jaxde.minimize(fun, [(-5, 5)] * 6, args=args, max_evaluations=20_000, trials=8)

    assert np.median(solved(1, 0.01).fun) < 0.1  # slight noise leaves the search global
    runs = solved(0, 1.0)
    true = np.sum((np.asarray(runs.x) - 2) ** 2, axis=1)
    assert np.median(true) < 0.04  # the luckiest draw is near 0.5
    np.testing.assert_allclose(runs.fun, true, atol=0.6)


@pytest.mark.slow
def test_one_variable_converges_long_before_the_cap():
    result = jaxde.minimize(lambda x: jnp.sin(3 * x) + (x - 1) ** 2 / 10, jaxde.Real(-9, 9))
    assert result.x == pytest.approx(1.5584, abs=1e-3)
    assert result.status == jaxde.Status.CONVERGED
    assert result.nfev < 6000


@pytest.mark.slow
@pytest.mark.heavy
def test_a_thousand_variables():
    problem = problems.shifted(problems.sphere(1000))
    result = jaxde.minimize(problem.fun, problem.space, max_evaluations=40_000)
    rival = jaxde.minimize(problem.fun, problem.space, algorithm=jaxde.DE(), max_evaluations=40_000)
    assert result.fun < 0.01 * rival.fun
    assert max(a.size for a in jax.tree.leaves(result.state.search.memory)) <= 8 * 1000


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
