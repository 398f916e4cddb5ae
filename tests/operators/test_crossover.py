import itertools
import math

import numpy as np
import pytest

from jaxde import operators

pytestmark = [pytest.mark.core, pytest.mark.device]


def masks(lab, crossover, dimension, CR=0.5, rows=1, times=20_000):
    """Which coordinates come from the mutant."""
    shape = rows, dimension
    x = lab.call(crossover, np.full(shape, 3), np.full(shape, 4), CR=CR, times=times) - 3
    assert np.isin(x, [0, 1]).all()
    return x.astype(int) if rows > 1 else x[:, 0].astype(int)


def test_binomial_takes_one_coordinate_and_half_of_the_other_nine(lab):
    taken = masks(lab, operators.binomial, 10)
    assert taken.sum(axis=1).mean() == pytest.approx(5.5, abs=0.04)
    lab.assert_shares(taken.sum(axis=1), {1 + k: math.comb(9, k) for k in range(10)})
    np.testing.assert_allclose(taken.mean(axis=0), 0.55, atol=0.015)


def test_exponential_takes_one_cyclic_run_of_geometric_length(lab):
    taken = masks(lab, operators.exponential, 10)
    lengths = taken.sum(axis=1)
    assert lengths.mean() == pytest.approx(1.998, abs=0.04)
    lab.assert_shares(lengths, {n: 0.5 ** min(n, 9) for n in range(1, 11)})
    starts = (taken > np.roll(taken, 1, axis=1))[lengths < 10]
    lab.assert_shares(starts, map(tuple, np.eye(10, dtype=bool).tolist()))


@pytest.mark.parametrize(
    "crossover", [operators.binomial, operators.exponential, operators.Shuffled()]
)
def test_cr_0_takes_exactly_one_coordinate_and_cr_1_all(lab, crossover):
    taken = masks(lab, crossover, 10, CR=np.array([0.0, 1.0]), rows=2)
    lab.assert_shares(taken[:, 0], map(tuple, np.eye(10, dtype=int).tolist()))
    assert taken[:, 1].all()


def test_no_crossover_takes_the_mutant_whatever_cr(lab):
    assert masks(lab, operators.no_crossover, 3, CR=0.0, times=2).all()


@pytest.mark.parametrize("cuts", [1, 2, 4])
def test_n_point_gives_every_pattern_with_n_changes_equally_often(lab, cuts):
    patterns = itertools.product([0, 1], repeat=5)
    expected = [one for one in patterns if np.count_nonzero(np.diff(one)) == cuts]
    lab.assert_shares(masks(lab, operators.NPoint(cuts), 5), expected)


def test_shuffling_keeps_the_number_taken_and_forgets_the_neighbors(lab):
    patterns = [one for one in itertools.product([0, 1], repeat=4) if any(one)]
    expected = {one: 0.5 ** min(sum(one), 3) / math.comb(4, sum(one)) for one in patterns}
    lab.assert_shares(masks(lab, operators.Shuffled(operators.exponential), 4), expected)


def test_either_mixes_two_crossovers(lab):
    crossover = operators.Either(operators.no_crossover, operators.binomial, 0.75)
    lab.assert_shares(masks(lab, crossover, 3, CR=0.0).sum(axis=1), {3: 3, 1: 1})


def test_more_cuts_than_gaps_are_refused(lab):
    with pytest.raises(ValueError, match="cuts must be below the number of coordinates, 3"):
        masks(lab, operators.NPoint(3), 3)
