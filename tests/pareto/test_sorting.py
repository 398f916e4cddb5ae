"""Dominance, crowding and pruning, against pymoo, moocore and plain loops."""

import pytest

pytest.importorskip("moocore")
pytest.importorskip("pymoo")

import functools

import jax
import moocore
import numpy as np
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting
from scipy.spatial.distance import cdist

from jaxde._core.fronts import Standing, prune, room, thin

ROWS = 70  # no multiple of the 32 bits of a word
ALL = np.ones(ROWS, bool)

room = jax.jit(room, static_argnums=2)
prune = jax.jit(prune, static_argnums=(4, 5))
thin = jax.jit(thin, static_argnums=3)


@jax.jit
def sort(costs, violation, present, enough):
    points = Standing(costs, violation)
    return points.fronts(present, enough), points.nondominated(present), points.repeats(present)


def random_sets(objectives, count=12):
    """Every other one is on a coarse grid, so it has ties and duplicates."""
    rng = np.random.default_rng(objectives)
    for number in range(count):
        costs = rng.random((ROWS, objectives), np.float32)
        yield np.floor(costs * 5) if number % 2 else costs, rng.random(ROWS) < 0.8


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_sorting_agrees_with_pymoo_and_moocore(objectives):
    for costs, present in random_sets(objectives):
        fronts, first, repeats = map(np.asarray, sort(costs, None, present, ROWS))
        chosen = costs[present].astype(float)
        _, ranks = NonDominatedSorting().do(chosen, return_rank=True)
        np.testing.assert_array_equal(fronts[present], ranks)
        assert (fronts[~present] == ROWS).all()
        weakly = moocore.is_nondominated(chosen, keep_weakly=True)
        np.testing.assert_array_equal(first[present], weakly)
        assert sorted(map(tuple, costs[first & ~repeats])) == sorted(
            map(tuple, moocore.filter_dominated(chosen))
        )


def test_sorting_ends_with_the_front_that_makes_enough():
    costs, present = next(random_sets(2))
    whole, part = (np.asarray(sort(costs, None, present, n)[0]) for n in (ROWS, 20))
    np.testing.assert_array_equal(part, np.where(whole <= np.sort(whole)[19], whole, ROWS))


def test_violation_comes_before_dominance():
    costs = np.array([[0, 0], [5, 6], [6, 5], [6, 6], [1, 1], [np.inf, np.inf]], np.float32)
    violation = np.array([2, 0, 0, 0, 1, np.inf], np.float32)
    assert sort(costs, violation, ALL[:6], 6)[0].tolist() == [3, 0, 0, 1, 2, 4]


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3])
def test_cuboid_distance_agrees_with_pymoo(objectives):
    for costs, present in random_sets(objectives):
        expected = objectives * calc_crowding_distance(costs[present].astype(float))
        found = np.asarray(room(costs, present, "cuboid"))
        np.testing.assert_allclose(found[present], expected, atol=1e-6)


def neighbor_room(points):
    count = points.shape[1]
    return np.sort(cdist(points, points), axis=1)[:, 1 : count + 1].prod(axis=1) ** (1 / count)


def cuboid_room(points):
    total = np.zeros(len(points))
    for values in points.T:
        order = np.argsort(values, kind="stable")
        padded = np.concatenate([[-np.inf], values[order], [np.inf]])
        total[order] += padded[2:] - padded[:-2]
    return total


def normalized(costs, present):
    return (costs - costs[present].min(axis=0)) / np.ptp(costs[present], axis=0)


def test_neighbor_distance_is_the_mean_of_the_nearest():
    for costs, present in random_sets(3):
        expected = neighbor_room(normalized(costs, present)[present])
        found = np.asarray(room(costs, present, "auto"))
        np.testing.assert_allclose(found[present], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "measure"), [(2, cuboid_room), (3, neighbor_room)])
def test_stepwise_pruning_equals_measuring_everything_again(objectives, measure):
    differs_from_one_cut = False
    for costs, present in list(random_sets(objectives))[::2]:
        points, left = normalized(costs, present), present.copy()
        removable = present & (np.arange(ROWS) % 7 > 0)
        leaders = np.where(present[:, None], costs, np.inf).argmin(axis=0)
        while left.sum() > 20:
            distance = np.full(ROWS, np.inf)
            distance[left] = measure(points[left])
            distance[leaders] = np.inf
            left[np.where(removable, distance, np.inf).argmin()] = False
        np.testing.assert_array_equal(prune(costs, present, removable, 20, "auto", True), left)
        once = np.asarray(prune(costs, present, removable, 20, "auto", False))
        assert once.sum() == 20 and once[present & ~removable].all()
        differs_from_one_cut |= (once != left).any()
    assert differs_from_one_cut


def awkward_sets(objectives):
    costs, _ = next(random_sets(objectives))
    constant = np.where(np.arange(objectives) == 0, np.float32(3), costs)
    yield from ((one, ALL) for one in (constant, np.ones_like(costs), np.repeat(costs[:10], 7, 0)))
    yield from ((costs, np.arange(ROWS) < count) for count in (0, 1, 2))
    yield np.full_like(costs, np.inf), ALL
    yield (2 * costs - 1) * np.float32(3e38), ALL


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_awkward_fronts_give_no_nan_and_are_cut_to_size(objectives):
    for costs, present in awkward_sets(objectives):
        assert not np.isnan(room(costs, present, "auto")).any()
        cut = functools.partial(prune, costs, present, present)
        for size, stepwise in [(1, True), (1, False), (20, True), (20, False)]:
            kept = np.asarray(cut(size, "auto", stepwise))
            assert kept.sum() == min(size, present.sum()) and not kept[~present].any()


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "most_differing"), [(2, 0), (3, 4)])
def test_thinning_in_rounds_keeps_what_pruning_one_by_one_does(objectives, most_differing, x64):
    present = np.arange(80) % 8 > 0
    for costs in np.random.default_rng(0).dirichlet(np.ones(objectives), (5, 80)):
        exact = np.asarray(prune(costs, present, present, 50, "auto", True))
        found = np.asarray(thin(costs, present, 50, "auto"))
        assert found.sum() == 50 and not found[::8].any()
        assert (found & ~exact).sum() <= most_differing


def test_a_point_behind_its_neighbor_has_less_room():
    costs = np.array([[0, 1], [1, 0], [0.5, 0.5], [0.4, 0.9], [0.6, 0.6]])
    # From the first point, the fourth is at a squared distance of 0.17, and leads in 0.01 of it.
    expected = [np.inf, np.inf, 0.02 * 0.02 / 0.022, 0.17 * 0.01 / 0.027, 0]
    np.testing.assert_allclose(room(costs, np.ones(5, bool), "shifted"), expected, rtol=1e-4)


def one_by_one(costs, removable, size):
    points = (costs - costs.min(axis=0)) / np.ptp(costs, axis=0)
    differences = points[:, None] - points[None]
    leads, squares = (np.maximum(differences, 0) ** 2).sum(axis=2), (differences**2).sum(axis=2)
    gaps = squares * leads / (leads + 0.1 * squares + 1e-300) + np.diag([np.inf] * len(costs))
    gaps[:, (points + points.sum(axis=1, keepdims=True) / 100).argmin(axis=0)] = np.inf
    kept = np.ones(len(costs), bool)
    while kept.sum() > size:
        kept[np.where(kept & removable, gaps[kept].min(axis=0), np.inf).argmin()] = False
    return kept


@pytest.mark.parametrize("seed", range(3))
def test_shifted_pruning_is_that_of_one_point_at_a_time(seed, x64):
    rng, every = np.random.default_rng(seed), np.ones(60, bool)
    costs, removable = rng.dirichlet(np.ones(5), 60), rng.random(60) < 0.8
    costs[-5:] = costs[:5]
    kept = prune(costs, every, removable, 30, "shifted", True)
    np.testing.assert_array_equal(kept, one_by_one(costs, removable, 30))
    in_rounds = thin(costs, every, 30, "auto")
    assert in_rounds.sum() == 30 and (in_rounds != one_by_one(costs, every, 30)).sum() <= 4
