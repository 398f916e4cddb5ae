import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators
from jaxde._algorithms.pso import PSO
from jaxde._algorithms.wrappers import Alternating
from jaxde.operators.hybrids import Acceleration, Barycenter, Respawn, Surrogate, rank_based

SPACE = jaxde.Real(0, 10, shape=2)
CENTER = np.array([7.0, 6.0], np.float32)


def bowl(x):
    a, b = x - CENTER
    return 100 + 3 * a**2 + b**2 + a * b


def run(algorithm, fun, generations, space=SPACE, trials=1, **start):
    """The candidates and the state of each generation, with trials on the first axis."""

    def generation(state, _):
        x, state = algorithm.ask(state)
        state = algorithm.tell(state, jax.vmap(fun)(x))
        return state, (x, state)

    def trial(number):
        state = algorithm.init(0, space, trial=number, outcome=0.0, **start)
        return jax.lax.scan(generation, state, length=generations)[1]

    return jax.device_get(jax.jit(jax.vmap(trial))(np.arange(trials)))


def first_guess(repair, space=SPACE, fun=bowl):
    """The first population from best to worst, and the candidate for the worst."""
    x, states = run(jaxde.DE(population_size=20, repair=repair), fun, 2, space)
    costs = states.search.members.cost[0, 0]
    assert states.nfev[0, 1] == 40
    return x[0, 0, costs.argsort()], x[0, 1, costs.argmax()]


@pytest.mark.slow
def test_the_barycenter_is_the_candidate_of_the_worst():
    members, guess = first_guess(Barycenter(5))
    np.testing.assert_allclose(guess, members[:5].mean(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_the_surrogate_finds_a_shifted_quadratic_despite_a_fixed_variable_and_nan():
    def fun(x):
        return jnp.where(x[0] < 2, jnp.nan, bowl(x[:2]))

    _, guess = first_guess(Surrogate(1e4), jaxde.Real([0, 0, 1], [10, 10, 1]), fun)
    np.testing.assert_allclose(guess, [*CENTER, 1], atol=0.01)


@pytest.mark.slow
def test_the_uncentered_surrogate_is_that_of_the_book(x64):
    x, guess = first_guess(Surrogate(0.01, centered=False), SPACE.replace(bounded=False))
    system = np.ones((21, 21))
    system[0, 0], system[1:, 1:] = 0, (x @ x.T + 1) ** 2 + np.eye(20) / 0.01
    weighted = np.linalg.solve(system, [0, *map(bowl, x)])[1:, None] * x
    np.testing.assert_allclose(guess, np.linalg.solve(weighted.T @ x, -weighted.sum(axis=0)))


@pytest.mark.slow
def test_acceleration_backtracks_along_the_gradient_when_nothing_else_helps():
    start = operators.Given(np.array([[6, 6], [1, 1], [1, 2], [0, 0]], np.float32))
    idle = jaxde.DE("target/1/bin", population_size=4, F=0, start=start, repair=Acceleration(bowl))
    x, states = run(idle, bowl, 40)
    np.testing.assert_allclose(x[0, 2, 3], [10, 7])  # a whole gradient, (-6, -1), and clipped
    np.testing.assert_allclose(x[0, 3, 1], [7.5, 6.25])  # a quarter of it, for the new worst
    assert states.search.memory[0].gradients[0, :5].tolist() == [0, 0, 1, 1, 2]
    assert states.njev[0, :5].tolist() == [0, 0, 1, 1, 2]
    np.testing.assert_allclose(states.best.x[0, -1, 0], CENTER, atol=0.01)


@pytest.mark.slow
def test_respawn_scatters_all_but_the_best_by_the_published_law():
    huddle = operators.Gaussian(np.array([2.0, 2.0]), 1e-4)
    algorithm = jaxde.DE(population_size=2000, start=huddle, repair=Respawn(apart=0.01))
    x, states = run(algorithm, lambda x: jnp.sum((x - 2) ** 2), 3)
    members = states.search.members
    best = members.cost[0, 0].argmin()
    np.testing.assert_array_equal(members.x[0, 1, best], x[0, 0, best])
    others = np.delete(members.x[0, 1], best, axis=0)
    # Down with probability 2/10 and uniform on each side makes it uniform on the whole range.
    np.testing.assert_allclose(np.histogram(others, 5, (0, 10))[0] / others.size, 0.2, atol=0.02)
    assert (members.cost[0, 2] <= members.cost[0, 1]).all()


@pytest.mark.slow
def test_rank_based_steps():
    members = np.repeat(np.array([[4], [2], [5], [8]], np.float32), 20, axis=1)
    algorithm = jaxde.DE(
        "rand/1/none", population_size=4, start=operators.Given(members), mutation=rank_based
    )

    def fun(x):  # only the first members are any good
        return jnp.where((x[None] == members).all(axis=1).any(), x[0], 99)

    x, _ = run(algorithm, fun, 3, jaxde.Real(0, 10, shape=20), 1000, max_generations=4)
    np.testing.assert_allclose(x[:, 1, :, 0].mean(axis=0), [3, 3, 4.5, 6.5], atol=0.08)
    steps = x[:, 2] - members
    chance = np.array([2, 1, 3, 4]) / 4
    np.testing.assert_allclose((steps != 0).mean((0, 2)), chance + (1 - chance) / 20, atol=0.015)
    extremes = steps[:, 3].min(), steps[:, 3].max()
    np.testing.assert_allclose(extremes, np.array([-8, 2]) * np.exp(-1), rtol=0.01)


@pytest.mark.slow
def test_alternating_methods_share_the_members_and_keep_their_own_memories():
    second = jaxde.DE("best/1/none", population_size=10, F=0)
    both = Alternating(PSO(population_size=10), second, generations=(2, 1))
    x, states = run(both, bowl, 7)
    x, members = x[0], states.search.members
    assert (np.ptp(x, axis=1) == 0).all(axis=1).tolist() == [0, 0, 0, 1, 0, 0, 1]
    np.testing.assert_array_equal(x[3, 0], states.best.x[0, 2, 0])
    np.testing.assert_array_equal(members.x[0, 3], x[3])
    # XLA may compute the positions a second time, and round them otherwise.
    np.testing.assert_allclose(states.search.inner.memory[0].position[0, 3], x[2], atol=1e-5)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="same population_size"):
        Alternating(PSO(), jaxde.DE(population_size=20)).init(0, SPACE)
    with pytest.raises(TypeError, match="generations must be a pair"):
        Alternating(PSO(), PSO(), generations=3)
    with pytest.raises(ValueError, match="among must be at least 2"):
        Barycenter(1)
    sequential = jaxde.DE(repair=Respawn(), updating=operators.Sequential())
    with pytest.raises(ValueError, match="every member at once"):
        jax.eval_shape(lambda: sequential.ask(sequential.init(0, SPACE)))
