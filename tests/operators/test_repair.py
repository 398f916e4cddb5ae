import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde import Real, operators

pytestmark = [pytest.mark.core, pytest.mark.device]

# The box is [2, 10]. The last candidate is inside it, with a coordinate on each bound.
SPACE = Real(2, 10, shape=3)
TARGETS = [[4, 5, 6], [3, 7, 9], [5, 5, 5]]
BASES = [[6, 3, 8], [4, 4, 4], [9, 9, 9]]
CANDIDATES = [[1, 7, 13], [-17, 29, 3], [2, 6, 10]]


def repaired(lab, repair, space=SPACE, vary=None, times=6000):
    def call(draws, pool, candidates):
        return repair(draws, pool.replace(base=jnp.array(BASES, float), vary=vary), candidates)

    return lab.call(call, TARGETS, CANDIDATES, space=space, times=times)


@pytest.mark.parametrize(
    ("repair", "expected"),
    [
        (operators.midpoint, [[3, 7, 8], [2.5, 8.5, 3]]),
        (operators.clip, [[2, 7, 10], [2, 10, 3]]),
        (operators.reflect, [[3, 7, 7], [5, 7, 3]]),
        (operators.periodic, [[9, 7, 5], [7, 5, 3]]),
        (operators.brick_wall, TARGETS[:2]),
    ],
)
def test_exact_values(lab, repair, expected):
    assert repaired(lab, repair, times=1)[0].tolist() == [*expected, CANDIDATES[2]]


@pytest.mark.parametrize(
    ("repair", "below", "above"),
    [
        (operators.bounce_back, stats.uniform(2, 4), stats.uniform(8, 2)),
        (operators.redraw, stats.uniform(2, 8), stats.uniform(2, 8)),
    ],
)
def test_random_repairs_move_only_what_is_outside(lab, repair, below, above):
    x = repaired(lab, repair)
    lab.assert_law(x[:, 0, 0], below)
    lab.assert_law(x[:, 0, 2], above)
    assert (x[:, 0, 1] == 7).all()
    lab.assert_shares(x[:, 2], [(2, 6, 10)])


REPAIRS = "midpoint", "bounce_back", "clip", "redraw", "reflect", "periodic", "brick_wall"


def by_all_repairs(draws, pool, candidates):
    return jnp.stack([getattr(operators, name)(draws, pool, candidates) for name in REPAIRS])


def test_nothing_is_repaired_without_bounds(lab):
    x = repaired(lab, by_all_repairs, Real(2, 10, shape=3, bounded=False), times=1)[0]
    assert x.tolist() == [CANDIDATES] * len(REPAIRS)


def test_a_fixed_coordinate_gives_no_nan(lab):
    x = repaired(lab, by_all_repairs, Real([2, 5, 2], [10, 5, 10]), times=1)[0]
    assert (x[:, [0, 2], 1] == 5).all()


def test_resampling_gives_up_after_its_tries_and_repairs_the_first_candidate(lab):
    def vary(draws):  # inside half of the time
        return jnp.tile(draws.uniform((3, 1), 2, 18), (1, 3))

    x = repaired(lab, operators.Resample(2, otherwise=operators.clip), vary=vary)
    gave_up = (x[:, 0] == np.array([[2, 7, 10]])).all(axis=1)
    lab.assert_shares(gave_up, {True: 1, False: 3})
    lab.assert_law(x[~gave_up, 0, 0], stats.uniform(2, 8))
    lab.assert_shares(x[:, 2], [(2, 6, 10)])


def test_either_mixes_two_repairs(lab):
    x = repaired(lab, operators.Either(operators.clip, operators.reflect))
    lab.assert_shares(x[:, 0], [(2, 7, 10), (3, 7, 7)])
