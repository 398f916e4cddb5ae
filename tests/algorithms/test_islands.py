import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Islands, Restarts, operators
from jaxde.operators import Diffusion

SPACE = jaxde.Real(-5, 5, shape=2)
STILL = jaxde.DE("target/1/bin", population_size=4, F=0)  # only migration changes its members


def sphere(x):
    return jnp.sum((x - 1) ** 2)


def told(islands, costs, generations, **start):
    """The members after each generation, if the first have `costs` and all others are worse."""

    def generation(state, _):
        _, state = islands.ask(state)
        state = islands.tell(state, jnp.where(state.asks == 0, np.ravel(costs), jnp.inf))
        return state, state.search.members

    def run():
        return jax.lax.scan(generation, islands.init(0, SPACE, **start), length=generations)[1]

    return jax.device_get(jax.jit(run)())


COSTS = np.array([[1, 2, 3, 4], [30, 20, 10, 40], [5, 6, 8, 7]], float)


@pytest.mark.slow
def test_a_ring_passes_the_best_on_to_replace_the_worst_if_better():
    members = told(Islands(STILL, 3, every=2), COSTS, 5, x0=[0.5, 0.5])
    cost = members.cost.reshape(5, 3, 4)
    np.testing.assert_array_equal(cost[1], COSTS)
    assert cost[2].tolist() == cost[3].tolist() == [[1, 2, 3, 4], [30, 20, 10, 1], [5, 6, 8, 7]]
    assert cost[4].tolist() == [[1, 2, 3, 4], [1, 20, 10, 1], [5, 6, 1, 7]]
    assert members.x[4, 10].tolist() == members.x[0, 0].tolist() == [0.5, 0.5]
    assert len(np.unique(members.x[0], axis=0)) == 12


def test_full_migration_offers_the_best_of_all_the_others():
    members = told(Islands(STILL, 3, every=1, migrants=2, topology="full"), COSTS, 2)
    assert members.cost[1].reshape(3, 4).tolist() == [[1, 2, 3, 4], [2, 20, 10, 1], [5, 6, 1, 2]]


@pytest.mark.slow
def test_islands_can_be_islands():
    members = told(Islands(Islands(STILL, 2, migrants=0), 2, every=1), np.arange(16.0), 2)
    assert members.cost[1].tolist() == [*range(15), 0]


@pytest.mark.slow
def test_shrinking_islands_share_the_budget_in_a_batch_of_trials():
    inner = jaxde.DE(population_size=16, resize=operators.LinearShrinking(8))

    def fun(x):
        return jaxde.Outcome(sphere(x), inequality=2 - x[0])

    runs = jaxde.minimize(
        fun, SPACE, algorithm=Islands(inner, 3), max_evaluations=4000, trials=2, history=True
    )
    runs = jax.device_get(runs)
    np.testing.assert_allclose(runs.fun, 1, atol=1e-4)
    assert ((runs.nfev > 4000 - 27) & (runs.nfev <= 4000)).all()
    np.testing.assert_array_equal(runs.history["nfev"][:, -1], runs.nfev)
    assert (runs.state.search.islands.size == 8).all()
    assert np.abs(runs.population - np.array([2, 1])).max() < 0.05


@pytest.mark.slow
def test_restarting_islands_converge_once_each_has():
    islands = Islands(Restarts(jaxde.DE(population_size=12)), 2, migrants=0)
    result = jaxde.minimize(sphere, SPACE, algorithm=islands)
    assert result.status == jaxde.Status.CONVERGED
    assert np.min(result.state.search.islands.memory.restarts) >= 2


@pytest.mark.slow
def test_on_a_mesh_only_the_migrants_pass_between_devices():
    script = Path(__file__).with_name("on_four_devices.py")
    output = subprocess.run([sys.executable, script], check=True, stdout=subprocess.PIPE).stdout
    runs = json.loads(output)
    # A member has 7 numbers, and there are 4 islands of 20 members.
    assert runs["ring"]["collectives"]["collective-permute"] == 7
    assert max(runs["ring"]["collectives"].values()) <= 4 * 7
    assert max(runs["full"]["collectives"].values()) == 4 * 7
    np.testing.assert_allclose(runs["ring"]["costs"], runs["alone"]["costs"], rtol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_diffusion_draws_distinct_donors_evenly_from_the_eight_neighbors(shared):
    def donors(draws, pool):
        return jnp.stack(Diffusion(shared)(draws, pool, ["r1", "r2"], {}), axis=1)

    algorithm = jaxde.DE("rand/1/none", population_size=25, mutation=donors)

    def sample(trial):
        state = algorithm.init(0, jaxde.Real(0, 25, shape=2), trial=trial)
        return algorithm.ask(state.replace(search=state.search.replace(made=25)))[0]

    rows = np.asarray(jax.jit(jax.vmap(sample))(np.arange(4000))).astype(int)
    assert (rows[..., 0] != rows[..., 1]).all()
    cells, counts = np.unique(rows[:, 0], return_counts=True)
    assert cells.tolist() == [1, 4, 5, 6, 9, 20, 21, 24]
    np.testing.assert_allclose(counts, 1000, rtol=0.1)
    assert (rows[:, 7] - rows[:, 6] == 1).all() == shared


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="topology must be"):
        Islands(STILL, topology="star")
    with pytest.raises(ValueError, match="islands must be at least 2"):
        Islands(STILL, 1)
    with pytest.raises(ValueError, match="migrants must be fewer"):
        Islands(STILL, migrants=4).sizes(2)
    small = jaxde.DE(population_size=8, mutation=operators.Differential(indices=Diffusion()))
    with pytest.raises(ValueError, match="at least 9"):
        jax.eval_shape(lambda: small.ask(small.init(0, SPACE)))
