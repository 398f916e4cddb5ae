"""The parts of `optima`, on cases that can be checked by eye."""

import itertools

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
    assert has_hill(path, 0.1) == expected


def test_a_line_takes_the_short_way_round():
    context = jaxde.DE().init(0, jaxde.Real(0, 10, periodic=True)).context
    points = line(context, jnp.array([9.0]), jnp.array([1.0]), 6)[:, 0]
    np.testing.assert_allclose(points, 9 + 2 * np.array([1, 4, 16, 64, 128, 192]) / 256)


def test_the_archive_ends_the_same_in_whatever_order_the_points_come():
    context = jaxde.DE().init(0, [(-5, 5)]).context

    def evaluated(x):
        return Members(x, standardize((x[:, 0] ** 2 - 4) ** 2 + x[:, 0] / 100, len(x)))

    # Two minima, and a point on the slope of each.
    for points in itertools.islice(itertools.permutations([-2.0, 2.0, -2.3, 1.5]), 0, None, 7):
        archive = OptimaArchive.empty(evaluated(jnp.zeros((1, 1))), 4)
        for x in points:
            archive = archive.admitting(context, evaluated(jnp.array([[x]])), jnp.float32(1e-6))
            while archive.due.any():
                test = archive.next_test(context)
                ends = archive.members.x[test.row], archive.members.x[test.rival]
                archive = archive.tested(context, test, evaluated(line(context, *ends, 6)))
        assert sorted(archive.members.x[archive.confirmed, 0].tolist()) == [-2, 2]


def test_the_neighbors_of_a_point_are_one_step_away():
    kinds = jaxde.Integer(0, 5), jaxde.Real(0, 1), jaxde.Binary(1), jaxde.Permutation(3)
    space, x = as_space(kinds), jnp.array([2.49, 0.25, -1.0, 0.9, 0.0, 0.01])
    points = neighbors(space, space.box(), x, jnp.arange(10))
    values = {tuple(np.hstack(space.values(one)).tolist()) for one in points}
    assert values - {(2, 0.25, 0, 1, 2, 0)} == {
        (1, 0.25, 0, 1, 2, 0),
        (3, 0.25, 0, 1, 2, 0),
        (2, 0.25, 1, 1, 2, 0),
        (2, 0.25, 0, 2, 1, 0),
        (2, 0.25, 0, 1, 0, 2),
    }
    assert agree(space, x, x.at[:2].set(jnp.array([1.6, 0.9]))) and not agree(space, x, points[0])
