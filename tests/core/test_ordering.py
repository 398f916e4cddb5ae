import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxde import Outcome
from jaxde._base.outcome import Fitness, fitness_of, standardize

pytestmark = pytest.mark.core

# Few values, so that ties are common, and one length, so that there is one compilation.
values = st.sampled_from([-np.inf, -2.0, -0.0, 0.0, 0.5, 3.0, np.inf, np.nan])
columns = st.lists(values, min_size=7, max_size=7).map(np.array)


@jax.jit
def ranked(outcome):
    own = fitness_of(standardize(outcome, 7))
    first = jax.tree.map(lambda a: a[0], own)
    return own.order(), own.ranks(), own.best(), own.beats(first), own.gain_over(first)


def sort_key(cost, inequality):
    cost = cost if np.isfinite(cost) else np.inf
    if inequality is None:
        return 0, cost
    violation = np.inf if np.isnan(inequality) else max(inequality, 0)
    return np.inf if violation == 0 and cost == np.inf else violation, cost


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(columns, st.none() | columns)
def test_the_ordering_is_a_stable_sort_by_violation_then_cost(costs, inequality):
    limits = [None] * 7 if inequality is None else inequality
    keys = [sort_key(*row) for row in zip(costs, limits, strict=True)]
    expected = sorted(range(7), key=keys.__getitem__)
    order, ranks, best, beats, gain = map(np.asarray, ranked(Outcome(costs, inequality)))
    assert order.tolist() == expected and best == expected[0]
    assert ranks.tolist() == np.argsort(expected).tolist()
    assert beats.tolist() == [key < keys[0] for key in keys] == (gain > 0).tolist()
    assert not np.isnan(gain).any()


@pytest.mark.parametrize("rows", [512, 513])
def test_large_populations_are_sorted_alike(rows):
    cost, violation = np.random.default_rng(0).choice([0.0, 1.0, 2.0, np.inf], (2, rows))
    order, ranks = jax.jit(lambda m: (m.order(), m.ranks()))(Fitness(cost, violation))
    np.testing.assert_array_equal(order, np.lexsort([cost, violation]))
    np.testing.assert_array_equal(ranks, np.argsort(order))


def test_equalities_count_beyond_their_tolerance():
    outcome = Outcome(
        jnp.zeros(3), jnp.array([1.0, -1, 0]), jnp.array([-2, 0.5, 0.75]), tolerance=0.5
    )
    assert fitness_of(standardize(outcome, 3)).violation.tolist() == [2.5, 0, 0.25]


def test_masked_points_come_last():
    masked = Fitness(jnp.array([2.0, 1, 0]), jnp.array([5.0, 5, 0])).only(jnp.arange(3) < 2)
    assert masked.order().tolist() == [1, 0, 2]
