import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, Integer, Outcome, Real
from jaxde.operators import NBest

X = [[0.0], [10], [20]]


def listed(lab, part, pool, *asks):
    memory = part.init(None, pool)
    for x, costs in asks:
        memory = part.learn(memory, None, pool, lab.contest(pool, x, costs))
    return memory


@pytest.mark.slow
def test_the_list_has_the_best_distinct_values_of_all_asks_and_no_dead_row(lab):
    first = [[2.2], [1.9], [5], [9]], [3, 3, np.inf, -9]  # 2.2 and 1.9 are both 2
    second = [[7], [2.4], [4], [9]], [1, 3, 8, -9]

    def learn(_):
        pool = lab.pool(np.zeros((4, 1)), size=3, space=Integer(0, 9, shape=1))
        return listed(lab, NBest(2), pool, first), listed(lab, NBest(2), pool, first, second)

    early, late = lab.once(learn)
    assert early.size == 1 and early.members.cost.tolist() == [3, np.inf]
    assert late.size == 2 and late.members.cost.tolist() == [1, 3]
    np.testing.assert_allclose(late.members.x[:, 0], [7, 2.2])


def mutants(lab, part, space, x):
    def mutate(draws):
        pool = lab.pool(X, F=0.5, space=space)
        memory = listed(lab, part, pool, (x, [1, 2, np.inf]))
        return part(draws, pool.replace(memories={part: memory})).x[0, 0]

    return lab.repeat(mutate, 2000)


@pytest.mark.slow
def test_the_mutant_is_pulled_toward_each_filled_row_equally_often(lab):
    drawn = mutants(lab, NBest(5, K=0.25), Real(0, 1000, shape=1), [[100], [400], [800]])
    lab.assert_shares(drawn, [25 - 5, 25 + 5, 100 - 5, 100 + 5])


@pytest.mark.slow
def test_the_pull_goes_the_short_way_round_an_angle(lab):
    drawn = mutants(lab, NBest(1, K=1.0), Real(0, 360, shape=1, periodic=True), [[350], [9], [9]])
    lab.assert_shares(drawn, [-15, -5])


def catalog(design):
    picks = design["picks"].astype(float)
    cost = jnp.sum(jnp.array([1.0, 1.3, 1.7]) * (picks - jnp.array([2.1, 6.3, 4.45])) ** 2)
    return Outcome(cost + 0.77 * design["size"], inequality=picks[1] - 5.5)


@pytest.mark.slow
def test_islands_find_the_ten_best_feasible_designs_of_an_enumeration(x64):
    space = {"picks": Integer(0, 11, shape=3), "size": jaxde.Choice([1.0, 2.0, 4.0, 8.0])}
    rows = np.array(list(itertools.product(range(12), range(6), range(12), [1, 2, 4, 8])))
    costs = jax.jit(jax.vmap(catalog))(
        {"picks": rows[:, :3], "size": rows[:, 3].astype(float)}
    ).cost
    order, ten = np.argsort(costs)[:10], NBest(10)
    algorithm = jaxde.Islands(DE("rand/1/exp", population_size=30, F=0.8, mutation=ten), 2)

    def search(key):
        def generation(state, _):
            x, state = algorithm.ask(state)
            return algorithm.tell(state, jax.vmap(catalog)(x)), None

        state = algorithm.init(key, space, outcome=Outcome(0.0, 0.0))
        return jax.lax.scan(generation, state, length=66)[0]

    x, fun, mask = jax.device_get(jax.jit(lambda: ten.points(jax.vmap(search)(jnp.arange(3))))())
    assert mask.all() and fun.dtype == "float64"
    np.testing.assert_array_equal(x["picks"], [rows[order, :3]] * 3)
    np.testing.assert_array_equal(x["size"], [rows[order, 3]] * 3)
    np.testing.assert_allclose(fun, [np.asarray(costs)[order]] * 3, rtol=1e-5)


@pytest.mark.slow
def test_as_a_control_it_lists_objects_and_masks_infeasible_and_empty_rows():
    four, costs = NBest(4), {"a": (3.0, 0.0), "b": (1.0, 0.0), "c": (0.0, 1.0)}
    fun = jaxde.on_host(lambda name: Outcome(*costs[name]))
    algorithm = DE(population_size=60, control=four)
    result = jaxde.minimize(fun, jaxde.Choice(list(costs)), algorithm=algorithm, max_generations=1)
    x, fun, mask = four.points(result.state)
    assert list(x[:3]) == ["b", "a", "c"]
    assert fun.tolist() == [1, 3, 0, np.inf] and mask.tolist() == [True, True, False, False]
    with pytest.raises(TypeError, match=r"result\.state"):
        four.points(result)


def test_a_state_without_a_list_is_refused():
    with pytest.raises(ValueError, match="holds no list"):
        NBest().points(jax.eval_shape(lambda: DE().init(0, [(0, 1)])))
