"""The parts of `optima`, on cases that can be checked by eye."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._algorithms.niching import OptimaArchive, has_hill, line
from jaxde._base.outcome import standardize
from jaxde._core import Fitness, Members
from jaxde._space.layout import as_space
from jaxde._space.points import agree, neighbors


@pytest.mark.parametrize(
    ("costs", "violations", "expected"),
    [
        ([3, 2, 1, 0], None, False),
        ([3, 0, 1, 2], None, False),
        ([1, 2, 0], None, True),
        ([9, 1, 2, 0], None, True),  # lower than the start, but a hill all the same
        ([1, 1.05, 0], None, False),
        ([1, np.inf, 0], None, True),
        ([2, 1, 0], [0, 1, 0], True),
        ([0, 5, 1], [2, 1, 0], False),
    ],
)
def test_a_hill_is_higher_than_something_on_each_side(costs, violations, expected):
    path = Fitness(jnp.array(costs, float), violations and jnp.array(violations, float))
    assert jax.jit(has_hill)(path, 0.1) == expected


def test_a_line_takes_the_short_way_round():
    context = jaxde.DE().init(0, jaxde.Real(0, 10, periodic=True)).context
    points = line(context, jnp.array([9.0]), jnp.array([1.0]), 6)[:, 0]
    np.testing.assert_allclose(points, 9 + 2 * np.array([1, 4, 16, 64, 128, 192]) / 256)


def test_the_archive_ends_the_same_in_whatever_order_the_points_come():
    context = jaxde.DE().init(0, [(-5, 5)]).context

    def evaluated(x):
        return Members(x, standardize((x[:, 0] ** 2 - 4) ** 2 + x[:, 0] / 100, len(x)))

    @jax.jit
    def judge(archive):
        row, rival, _ = test = archive.next_test(context)
        between = line(context, archive.members.x[row], archive.members.x[rival], 6)
        return archive.judge(context, test, evaluated(between))

    admit = jax.jit(lambda archive, x: archive.admit(context, evaluated(x), jnp.float32(1e-6)))
    empty = jax.jit(lambda x: OptimaArchive.empty(evaluated(x), 4))(np.zeros((1, 1)))
    # Two minima, and a point on the slope of each.
    for points in itertools.permutations([-2.0, 2.0, -2.3, 1.5]):
        archive = empty
        for x in points:
            archive = admit(archive, np.array([[x]]))
            while np.any(archive.due):
                archive = judge(archive)
        assert sorted(np.asarray(archive.members.x)[archive.confirmed, 0]) == [-2, 2]


def test_the_neighbors_of_a_point_are_one_step_away():
    kinds = jaxde.Integer(0, 5), jaxde.Real(0, 1), jaxde.Binary(1), jaxde.Permutation(3)
    space, x = as_space(kinds), jnp.array([2.49, 0.25, -1.0, 0.9, 0.0, 0.01])
    points = jax.jit(lambda x: neighbors(space, space.box(), x, jnp.arange(10)))(x)
    values = set(map(tuple, np.column_stack(jax.jit(jax.vmap(space.values))(points)).tolist()))
    assert values - {(2, 0.25, 0, 1, 2, 0)} == {
        (1, 0.25, 0, 1, 2, 0),
        (3, 0.25, 0, 1, 2, 0),
        (2, 0.25, 1, 1, 2, 0),
        (2, 0.25, 0, 2, 1, 0),
        (2, 0.25, 0, 1, 0, 2),
    }
    agrees = jax.jit(lambda other: agree(space, x, other))
    assert agrees(np.r_[1.6, 0.9, np.asarray(x)[2:]]) and not agrees(np.asarray(points)[0])
