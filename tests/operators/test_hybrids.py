import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import DE, PSO, Alternating, Real, operators
from jaxde.operators import Acceleration, Barycenter, Refresh, Respawn, Surrogate

SPACE = Real(0, 10, shape=2)
PLANE = Real([0, 0, 1], [10, 10, 1])  # a fixed coordinate must not count as ill conditioned
CENTER = np.array([7.0, 6.0], np.float32)


def bowl(x):
    a, b = x - CENTER
    return 100 + 3 * a**2 + b**2 + a * b


def run(algorithm, fun, generations, space=SPACE):
    """The candidates and the state of each generation."""

    def generation(state, _):
        x, state = algorithm.ask(state)
        state = algorithm.tell(state, jax.vmap(fun)(x))
        return state, (x, state)

    def whole():
        return jax.lax.scan(generation, algorithm.init(0, space, outcome=0.0), length=generations)

    return jax.device_get(jax.jit(whole)()[1])


X = np.random.default_rng(0).uniform([0, 0, 1], [10, 10, 1], (20, 3))
COSTS = np.array([bowl(x) for x in X[:, :2]])


def guess_of(lab, repair, x=X, costs=COSTS, space=PLANE):
    """What takes the place of the worst member's candidate. The others must stay."""
    made = lab.call(repair, x, x, times=1, costs=costs, space=space)[0]
    np.testing.assert_allclose(*(np.delete(a, costs.argmax(), axis=0) for a in (made, x)), 1e-6)
    return made[costs.argmax()]


def test_the_barycenter_is_the_candidate_of_the_worst(lab):
    np.testing.assert_allclose(guess_of(lab, Barycenter(5)), X[COSTS.argsort()[:5]].mean(0), 1e-6)


@pytest.mark.slow
def test_the_surrogate_finds_a_shifted_quadratic_despite_a_fixed_variable_and_failures(lab):
    guess = guess_of(lab, Surrogate(1e4), costs=np.where(X[:, 0] < 2, np.inf, COSTS))
    np.testing.assert_allclose(guess, [*CENTER, 1], atol=0.01)


@pytest.mark.slow
def test_the_uncentered_surrogate_is_that_of_the_book(lab, x64):
    x = X[:, :2]
    guess = guess_of(lab, Surrogate(0.01, centered=False), x, space=SPACE.replace(bounded=False))
    system = np.ones((21, 21))
    system[0, 0], system[1:, 1:] = 0, (x @ x.T + 1) ** 2 + np.eye(20) / 0.01
    weighted = np.linalg.solve(system, [0, *COSTS])[1:, None] * x
    np.testing.assert_allclose(guess, np.linalg.solve(weighted.T @ x, -weighted.sum(axis=0)))


@pytest.mark.slow
def test_only_the_best_members_are_fitted(lab):
    costs = np.minimum(COSTS, np.sort(COSTS)[10])  # a bowl at the best ten, and then flat
    of_ten, of_all = (guess_of(lab, Surrogate(1e4, among=n), costs=costs)[:2] for n in (10, None))
    np.testing.assert_allclose(of_ten, CENTER, atol=0.02)
    assert np.abs(of_all - CENTER).max() > 0.1


@pytest.mark.slow
def test_the_switch_goes_off_for_good_at_the_first_ill_conditioned_fit(lab):
    """Members are on a grid and never move, and the bowl is 50 times as steep in one generation."""
    grid = np.array([[a, b, 1] for a in (0, 5, 10) for b in (0, 5, 10)], np.float32)
    a, b = (grid[:, :2] - CENTER[None]).T
    idle = DE("target/1/none", population_size=9, F=0, start=operators.Given(grid))

    @lab.jit
    def guesses(limit):
        algorithm = idle.replace(repair=Surrogate(1e4, switch_off=limit).replace(among=9))

        def generation(state, steepness):
            x, state = algorithm.ask(state)
            members = state.search.members.replace(outcome=jaxde.Outcome(steepness * a**2 + b**2))
            state = state.replace(search=state.search.with_members(members))
            state = algorithm.tell(state, jnp.where(state.asks == 0, members.cost, jnp.inf))
            return state, (jnp.abs(x[:, :2] - CENTER[None]).max(axis=1) < 0.1).any()

        state = algorithm.init(0, PLANE, outcome=0.0)
        return jax.lax.scan(generation, state, jnp.array([1.0, 1, 50, 1, 1]))[1]

    assert guesses(45.0).tolist() == [False, True, True, False, False]
    assert guesses(55.0).tolist() == [False, True, True, True, True]


@pytest.mark.slow
def test_acceleration_backtracks_along_the_gradient_when_nothing_else_helps():
    start = operators.Given(np.array([[6, 6], [1, 1], [1, 2], [0, 0]], np.float32))
    idle = DE("target/1/bin", population_size=4, F=0, start=start, repair=Acceleration(bowl))
    x, states = run(idle, bowl, 40)
    np.testing.assert_allclose(x[2, 3], [10, 7])  # a whole gradient, (-6, -1), and clipped
    np.testing.assert_allclose(x[3, 1], [7.5, 6.25])  # a quarter of it, for the new worst
    assert states.search.memory[0].gradients[:5].tolist() == [0, 0, 1, 1, 2]
    assert states.njev[:5].tolist() == [0, 0, 1, 1, 2]
    assert states.nfev[:5].tolist() == [4, 8, 12, 16, 20]
    np.testing.assert_allclose(states.best.x[-1, 0], CENTER, atol=0.01)


@pytest.mark.slow
def test_respawn_scatters_all_but_the_best_by_the_published_law():
    huddle = operators.Gaussian(np.array([2.0, 2.0]), 1e-4)
    algorithm = DE(population_size=2000, start=huddle, repair=Respawn(apart=0.01))
    x, states = run(algorithm, lambda x: jnp.sum((x - 2) ** 2), 3)
    members = states.search.members
    best = members.cost[0].argmin()
    np.testing.assert_array_equal(members.x[1, best], x[0, best])
    others = np.delete(members.x[1], best, axis=0)
    # Down with probability 2/10 and uniform on each side makes it uniform on the whole range.
    np.testing.assert_allclose(np.histogram(others, 5, (0, 10))[0] / others.size, 0.2, atol=0.02)
    assert (members.cost[2] <= members.cost[1]).all()


@pytest.mark.slow
def test_a_refresh_replaces_the_worst_members_by_uniform_points_whatever_they_cost(lab):
    huddle = operators.Gaussian(spread=1e-3)
    algorithm = DE(population_size=200, start=huddle, repair=Refresh(150, every=3))
    _, states = run(algorithm, lambda x: jnp.sum((x - 6) ** 2), 7, Real(2, 10, shape=2))
    x, costs = states.search.members.x, states.search.members.cost
    worsened = costs[1:] > costs[:-1]
    assert np.flatnonzero(worsened.any(axis=1)).tolist() == [2, 5]  # generations 3 and 6
    ranks = costs[2].argsort(kind="stable").argsort()
    assert not worsened[2, ranks < 50].any()
    lab.assert_law(x[3, ranks >= 50], stats.uniform(2, 8))
    np.testing.assert_allclose(costs, np.sum((x - 6) ** 2, axis=2), rtol=1e-5)


def test_the_best_member_stays_however_many_are_to_go(lab):
    x = np.zeros((3, 1))
    made = lab.call(Refresh(9, every=1), x, x, times=1, costs=[2, 1, 3])
    assert (made.ravel() > 0).tolist() == [True, False, True]


@pytest.mark.slow
def test_alternating_methods_share_the_members_and_keep_their_own_memories():
    second = DE("best/1/none", population_size=10, F=0)
    both = Alternating(PSO(population_size=10), second, generations=(2, 1))
    x, states = run(both, bowl, 7)
    members = states.search.members
    assert (np.ptp(x, axis=1) == 0).all(axis=1).tolist() == [0, 0, 0, 1, 0, 0, 1]
    np.testing.assert_array_equal(x[3, 0], states.best.x[2, 0])
    np.testing.assert_array_equal(members.x[3], x[3])
    # XLA may compute the positions a second time, and round them otherwise.
    np.testing.assert_allclose(states.search.inner.memory[0].position[3], x[2], atol=1e-5)


def ask(algorithm):
    return jax.eval_shape(lambda: algorithm.ask(algorithm.init(0, PLANE, outcome=0.0)))


IN_TURN = DE(updating=operators.Sequential())
REFUSED = [
    (lambda: Barycenter(1), ValueError, "among must be at least 2"),
    (lambda: Surrogate(switch_off=0.5), ValueError, r"switch_off must be in \[1, inf\]"),
    (lambda: ask(DE(repair=Surrogate(among=4))), ValueError, r"at least D \+ 2 = 5"),
    (lambda: ask(IN_TURN.replace(repair=Respawn())), ValueError, "Respawn needs synchronous"),
    (lambda: ask(IN_TURN.replace(repair=Refresh(2))), ValueError, "every member at once"),
    (lambda: ask(DE(repair=Refresh(70))), ValueError, "only the best of the 30 members"),
    (lambda: ask(Alternating(PSO(), DE(population_size=20))), ValueError, "same population_size"),
    (lambda: Alternating(PSO(), PSO(), generations=3), TypeError, "generations must be a pair"),
]


@pytest.mark.parametrize(("make", "error", "message"), REFUSED, ids=[row[2] for row in REFUSED])
def test_bad_settings_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
