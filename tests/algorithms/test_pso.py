import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import PSO, operators, problems
from jaxde._algorithms.pso import Particles
from jaxde.operators.donors import grid_neighbor

SPACE = jaxde.Real(-10, 10, shape=2)


def moves(swarm, bests, costs, positions, velocities=0.0, samples=4000):
    """Many samples of the next positions of a swarm in a given state."""
    bests = jnp.asarray(bests, float)
    particles = Particles(*(jnp.zeros_like(bests) + a for a in (positions, velocities)))

    def sample(trial):
        state = swarm.init(0, SPACE, outcome=0.0, trial=trial)
        members = state.search.members.replace(x=bests, outcome=jaxde.Outcome(jnp.array(costs)))
        search = state.search.replace(members=members, made=state.search.size, memory=(particles,))
        return swarm.ask(state.replace(search=search))[0]

    return np.asarray(jax.jit(jax.vmap(sample))(jnp.arange(samples)))


def test_constriction_is_the_inertia_form_with_clercs_numbers():
    (flight,) = PSO().control
    np.testing.assert_allclose([flight.w, flight.c1, flight.c2], [0.72984, 1.49618, 1.49618], 1e-5)


def test_mean_and_variance_of_a_step():
    swarm = PSO("global", population_size=2, w=0.5, c1=1.0, c2=2.0)
    x = moves(swarm, [[1, 1], [-2, -2]], [1.0, 0.0], 0.0, 1.0)[:, 0]
    np.testing.assert_allclose(x.mean(axis=0), 0.5 + 1 / 2 - 4 / 2, atol=0.06)
    np.testing.assert_allclose(x.var(axis=0), (1 + 16) / 12, rtol=0.06)
    assert abs(np.corrcoef(x.T)[0, 1]) < 0.05


def test_a_ring_follows_the_best_of_three_along_a_line_if_drawn_per_particle():
    swarm = PSO("ring", population_size=5, w=0, c1=0, c2=2, per_particle=True)
    x = moves(swarm, np.arange(1, 6)[:, None] * np.ones(2), [0.0, 3.0, 4.0, 2.0, 1.0], 0.0)
    np.testing.assert_allclose(x[..., 0].mean(axis=0), [1, 1, 4, 5, 1], rtol=0.04)
    np.testing.assert_array_equal(x[..., 0], x[..., 1])


def test_fully_informed_particles_go_to_the_mean_of_their_neighbors():
    swarm = PSO(population_size=16, w=0, c1=1, c2=1, fully_informed=True)
    x = moves(swarm, np.arange(16)[:, None] * np.ones(2) / 4, np.arange(16.0), 0.0)
    np.testing.assert_allclose(x[:, 15].mean(), (11 + 3 + 14 + 12) / 16, rtol=0.02)


@pytest.mark.parametrize("size", [9, 11, 16, 26, 50, 53])
def test_any_size_has_a_grid_with_eight_distinct_neighbors(size):
    down, right = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    cells = np.asarray(grid_neighbor(np.arange(size)[None], size, down, right))
    assert all(len(set(column)) == 9 for column in cells.T)
    assert all(len(set(row)) == size for row in cells)


def test_speed_is_limited_and_the_repair_starts_from_the_position():
    swarm = PSO(lambda draws, pool: pool.best, population_size=2, w=1, c1=0, c2=0, max_speed=0.25)
    x = moves(swarm, np.zeros((2, 2)), [0.0, 0.0], jnp.array([[0, 8], [0, 8]]), 100.0, samples=1)
    np.testing.assert_array_equal(x[0, 0], [5, 9])


@pytest.mark.slow
def test_a_particle_flies_on_while_its_best_stays():
    swarm = PSO(population_size=4, w=1, c1=0, c2=0, max_speed=1e-3)

    def generation(state, cost):
        x, state = swarm.ask(state)
        return swarm.tell(state, jnp.full(4, cost)), x

    costs = np.array([0.0, 1.0, 0.0, 2.0])
    state, x = jax.jit(lambda: jax.lax.scan(generation, swarm.init(0, SPACE), costs))()
    steps = np.diff(x, axis=0)
    assert np.abs(steps).max() > 5e-3
    np.testing.assert_allclose(steps, np.broadcast_to(steps[0], steps.shape), atol=1e-5)
    np.testing.assert_array_equal(state.search.members.x, x[0])


@pytest.mark.slow
def test_zielinskis_swarm_needs_her_evaluations_on_g24(x64):
    problem = problems.cec2006(24)
    parts = {"updating": operators.Sequential(), "constraints": operators.FeasibilityFirst()}
    swarm = PSO("ring", w=0.8, c1=0.5, c2=2.0, per_particle=True, **parts)
    runs = jaxde.minimize(
        problem.fun, problem.space, algorithm=swarm, target=problem.target, trials=25
    )
    assert runs.success.all()
    assert runs.nfev.mean() == pytest.approx(7262, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"topology": "star"}, ValueError, "topology must be one of"),
        ({"c1": 1.5, "c2": 1.5}, ValueError, "above 4"),
        ({"w": 0.7, "c1": -1}, ValueError, "c1 must be"),
        ({"F": 0.5}, TypeError, "PSO has no F"),
        ({"max_speed": -1}, ValueError, "max_speed"),
        ({"topology": lambda draws, pool: 0, "fully_informed": True}, ValueError, "needs a topo"),
    ],
)
def test_bad_settings_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        PSO(**arguments)
