"""The default algorithm in whole runs. Most are of one kind, and share a compilation."""

import functools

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


def solve(center=1.3, unit=1.0, turn=TURN, ripple=0, budget=60_000, guess=-4.9):
    """By default from a bad guess, which must do no harm."""
    unit = np.broadcast_to(unit, 6).astype(float)
    space, args = jaxde.Real(-5 * unit, 5 * unit), (center * unit, unit, turn, ripple)
    options = {"x0": guess * unit, "trials": 16, "max_evaluations": budget, "target": 1e-4}
    return jaxde.minimize(landscape, space, args=args, **options)


@pytest.fixture(scope="module")
def valley():
    return jax.device_get(solve())


@pytest.mark.slow
def test_a_rotated_narrow_valley_takes_few_evaluations(valley):
    assert valley.success.all()
    assert np.median(valley.nfev) < 2500  # its DE alone takes 3,500


@pytest.mark.slow
def test_the_mask_tells_the_members_from_the_padding(valley):
    assert valley.population.shape == (16, 120, 6) and valley.population_mask.shape == (16, 120)
    quickest = valley.nfev.argmin()
    members = valley.population[quickest][valley.population_mask[quickest]]
    assert len(np.unique(members, axis=0)) == len(members) == 20


@pytest.mark.slow
def test_scales_ten_orders_apart_make_no_difference(valley):
    runs = solve(unit=np.logspace(-5, 5, 6))
    assert runs.success.all()
    assert np.median(runs.nfev) == pytest.approx(np.median(valley.nfev), rel=0.25)


@pytest.mark.slow
def test_the_center_of_the_box_is_not_favoured():
    in_the_middle, in_a_corner = (np.median(solve(center).nfev) for center in (0.0, 4.0))
    assert in_a_corner < 1.4 * in_the_middle


@pytest.fixture(scope="module")
def ripples():
    return jax.device_get(solve(ripple=1))


@pytest.mark.slow
def test_separable_ripples_are_swept_and_turned_ones_take_larger_searches(ripples):
    separable = solve(turn=np.eye(6), ripple=1)
    assert separable.success.all() and np.median(separable.nfev) < 6000
    # A single small strategy ends near 8.
    restarts = ripples.state.search.memory.standings.restarts
    assert np.median(ripples.fun) < 1.5 and (restarts > 0).mean() > 0.7


@pytest.mark.slow
def test_a_good_guess_saves_evaluations():
    bowl = np.diag(10 ** -np.linspace(0, 2.5, 6))
    good, bad = solve(turn=bowl, guess=1.31), solve(turn=bowl)
    assert good.success.all() and bad.success.all()
    assert np.median(good.nfev) < 0.6 * np.median(bad.nfev)


@pytest.mark.slow
def test_a_run_ends_converged_whatever_its_budget(ripples):
    for runs in solve(ripple=1, budget=2000), ripples:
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
    state = jax.tree.map(lambda a: a[0], runs.state)
    longer = jaxde.Auto().specialize(state.outlook.replace(budget=Budget(3000)))
    assert longer.modelled and longer.sizes(6).width == 1


def ask_and_tell(algorithm, cost, dimension, generations):
    """The last state, and every candidate."""

    def generation(state, _):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, jax.vmap(cost)(x)), x

    def run():
        first = algorithm.init(0, [(-5, 5)] * dimension, outcome=0.0, max_generations=generations)
        return jax.lax.scan(generation, first, length=generations)

    return jax.device_get(jax.jit(run)())


def are_distinct(x):
    return len(np.unique(points := x.reshape(-1, x.shape[-1]), axis=0)) == len(points)


@pytest.mark.slow
def test_generations_of_two_candidates_solve_the_valley():
    cost = functools.partial(landscape, center=1.3, unit=1.0, turn=TURN, ripple=0)
    state, x = ask_and_tell(jaxde.Auto(batch_size=2), cost, 6, 1500)
    assert x.shape[1] == 2 and state.nfev == 3000 and are_distinct(x[:500])
    assert state.fun < 1e-4
    with pytest.raises(ValueError, match="run with 2 candidates"):
        jaxde.Auto(batch_size=9).ask(state)


@pytest.mark.slow
def test_wide_generations_solve_many_variables_in_linear_memory():
    state, x = ask_and_tell(jaxde.Auto(batch_size=128), lambda x: jnp.sum((x - 1) ** 2), 120, 150)
    assert x.shape[1] == 128 and state.nfev == 128 * 150 and are_distinct(x[:20])
    assert state.fun < 1  # from 800
    assert max(a.size for a in jax.tree.leaves(state.search.memory)) <= 8 * 120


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
def test_with_no_budget_it_stops_soon_after_the_minimum_is_found():
    result = jaxde.minimize(lambda x: jnp.sin(3 * x) + (x - 1) ** 2 / 10, jaxde.Real(-9, 9))
    assert result.x == pytest.approx(1.5584, abs=1e-3)
    assert result.status == jaxde.Status.CONVERGED and result.nfev < 6000


def shaken(x, key, ripple, own, common):
    """With noise that is each point's `own`, and noise that is `common` to all with this key."""
    cost = jnp.where(ripple, RASTRIGIN(x - 2), jnp.sum((x - 2) ** 2))
    own_key = jax.random.fold_in(key, x.view(jnp.uint32).sum())
    return cost + own * jax.random.normal(own_key) + common * jax.random.normal(key)


def solve_noisy(ripple=0, own=0.0, common=0.0, budget=20_000):
    """The runs, and the squared distance of each from the minimum."""
    fun, args = jaxde.noisy(shaken, shared_key=True), (ripple, own, common)
    runs = jaxde.minimize(fun, [(-5, 5)] * 6, args=args, max_evaluations=budget, trials=8)
    return runs, np.sum((np.asarray(runs.x) - 2) ** 2, axis=1)


@pytest.mark.slow
def test_under_noise_the_point_is_good_and_not_lucky():
    runs, true = solve_noisy(own=1.0)
    assert np.median(true) < 0.04  # the luckiest draw is near 0.5
    np.testing.assert_allclose(runs.fun, true, atol=0.6)


@pytest.mark.slow
def test_slight_noise_leaves_the_search_global():
    assert np.median(solve_noisy(ripple=1, own=0.01)[0].fun) < 0.1


@pytest.mark.slow
def test_a_shared_key_cancels_common_noise_and_the_estimate_still_averages():
    runs, true = solve_noisy(common=100.0, budget=6000)
    assert true.max() < 1e-2  # no lucky level displaces the answer
    assert np.std(runs.fun) < 30  # 100 / 8, where one key for the estimate would give 100
