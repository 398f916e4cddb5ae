import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import GridSearch, RandomSearch, problems


def asked(algorithm, space, generations, **start):
    """The live candidates of so many generations, and the last state."""

    def generation(state, _):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, jnp.zeros(len(state.live))), (x, state.live)

    run = jax.jit(
        lambda: jax.lax.scan(generation, algorithm.init(0, space, **start), length=generations)
    )
    state, (x, live) = run()
    return jax.tree.map(lambda a: np.asarray(a)[np.asarray(live)], x), state


def test_random_points_are_uniform_and_never_repeat():
    x, state = asked(RandomSearch(50), jaxde.Real(2, 4, shape=2), 40, x0=[3.0, 3.5])
    assert x[0].tolist() == [3.0, 3.5]
    assert len(np.unique(x, axis=0)) == state.nfev == 2000
    assert stats.kstest(x.ravel(), stats.uniform(2, 2).cdf).pvalue > 0.01
    assert not state.search.settled


def test_a_mixed_grid_has_each_point_once():
    space = (
        jaxde.Real(1, 1e4, log=True),
        jaxde.Integer(3, 5),
        jaxde.Real(7, 7),
        jaxde.Binary(()),
        jaxde.Integer(0, 100),
    )
    x0 = (2.0, 3, 7.0, 0, 1)
    x, state = asked(GridSearch(40), space, 5, max_evaluations=216, x0=x0)
    points = [tuple(row) for row in np.stack(x, axis=1).round(1).tolist()]
    axes = [1, 10, 100, 1000, 10000], [3, 4, 5], [7], [0, 1], [0, 25, 50, 75, 100]
    assert points[0] == x0
    assert sorted(points[1:]) == list(itertools.product(*axes))
    assert state.nfev == 151
    assert state.search.settled


def test_a_grid_too_coarse_for_two_points_an_axis_has_the_middle():
    x, _ = asked(GridSearch(4), jaxde.Real(0, 10, shape=40), 2, max_generations=100)
    np.testing.assert_array_equal(x, np.full((1, 40), 5))


@pytest.mark.slow
@pytest.mark.parametrize(("number", "gap"), [(6, 322), (24, 1.23e-2)])
def test_grid_search_leaves_zielinskis_gaps(x64, number, gap):
    problem = problems.cec2006(number)
    result = jaxde.minimize(
        problem.fun, problem.space, algorithm=GridSearch(5000), max_evaluations=500_000
    )
    assert result.nfev == 707**2
    assert float(f"{result.fun - problem.optimum:.3g}") == gap


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="has none"):
        GridSearch().init(0, jaxde.Real(0, 1))
    with pytest.raises(ValueError, match="population_size"):
        RandomSearch(0)
