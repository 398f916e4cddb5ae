"""Each kind of variable: what its coordinates stand for, and what it refuses."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxde
from jaxde import Binary, Choice, Integer, Permutation, Real, Simplex, Sorted
from jaxde._base import compat
from jaxde._space import as_space

MIXED = {
    "bits": Binary(3),
    "count": Integer([-2, 0], [2, 7]),
    "gain": (Real(1e-4, 1e2, log=True), Real(-1, 1, shape=(2, 2))),
    "order": Permutation(4),
    "size": Choice([[1.5, 2.0], [3.0, 4.5], [6.0, 7.0]]),
}
POINT = {
    "bits": np.array([1, 0, 1]),
    "count": np.array([-2, 7]),
    "gain": (0.01, np.array([[0.5, -1], [1, 0]])),
    "order": np.array([2, 0, 3, 1]),
    "size": np.array([3.0, 4.5]),
}


@jax.jit
def _at_shares(space, shares):
    box = space.box()
    return space.decode(box.start_low[None] + shares * box.width[None])


def at_shares(space, shares):
    """The points that lie these shares of the way through the box."""
    return jax.tree.map(np.asarray, _at_shares(as_space(space), np.asarray(shares, float)))


def decoded(variable, coordinates):
    return np.asarray(
        jax.jit(jaxde.extend.Space.decode)(as_space(variable), np.asarray(coordinates, float))
    )


@pytest.mark.parametrize(
    ("variable", "values"),
    [
        (Integer(-2, 2), [-2, -1, 0, 1, 2]),
        (Integer(0.2, 3.9), [1, 2, 3]),
        (Integer(-3.5, -0.5), [-3, -2, -1]),
        (Integer(4, 4), [4]),
        (Choice([7, -1, 3, 0]), [7, -1, 3, 0]),
        (Choice([0.25]), [0.25]),
        (Binary(), [0, 1]),
    ],
)
def test_each_value_has_an_equal_share_of_the_range_and_the_ends_are_values(variable, values):
    shares = np.r_[0, (np.arange(60) + 0.5) / 60, 1]
    expected = [values[0], *np.repeat(values, 60 // len(values)), values[-1]]
    assert at_shares(variable, shares[:, None]).tolist() == expected


def test_the_widest_integer_range_tells_its_neighbors_apart():
    most = 2**23 - 1
    coordinates = [[-most - 0.5], [most - 1], [most], [most + 0.5]]
    assert decoded(Integer(-most, most), coordinates).tolist() == [-most, most - 1, most, most]


def test_float64_takes_integers_beyond_32_bits(x64):
    assert decoded(Integer(0, 2**40), [2**40 - 1.2]) == 2**40 - 1
    assert decoded(Choice([1, 2**40 + 1]), [1]) == 2**40 + 1


def test_a_log_range_gives_each_decade_the_same_share_and_keeps_its_bounds():
    values = at_shares(Real(1e-3, 10, log=True), np.linspace(0, 1, 5)[:, None])
    np.testing.assert_allclose(values, [1e-3, 1e-2, 0.1, 1, 10], rtol=1e-5)
    assert np.float32(1e-3) <= values.min() and values.max() <= 10


def test_a_range_that_only_seeds_the_start_confines_nothing():
    space = as_space([Real(1, 2), Real(1, 10, log=True, bounded=False)])
    box = jax.jit(lambda space: space.box())(space)
    assert box.low.tolist() == [1, -np.inf] and box.high.tolist() == [2, np.inf]
    assert at_shares(space, [[0, 3]])[1] == pytest.approx(1000, rel=1e-5)


def test_angle_modulation_follows_its_formula():
    a, b, c, d = coordinates = 0.1, 0.37, -0.23, 0.2
    angle = 2 * np.pi * (np.arange(12) - a)
    expected = np.sin(angle * b * np.cos(angle * c)) + d > 0
    assert 0 < expected.sum() < 12
    variable = Binary((3, 4), modulated=True)
    assert as_space(variable).dimension == 4
    np.testing.assert_array_equal(decoded(variable, coordinates), expected.reshape(3, 4))


def test_a_permutation_sorts_by_key_and_survives_ties():
    keys = [[0.9, 0.1, 0.5, 0.3], [1, 0, 1, 0]]
    assert decoded(Permutation(4), keys).tolist() == [[1, 3, 2, 0], [1, 3, 0, 2]]


def test_uniform_keys_give_every_permutation_equally():
    orders = at_shares(Permutation(3), np.random.default_rng(0).random((6000, 3)))
    present, counts = np.unique(orders, axis=0, return_counts=True)
    assert list(map(tuple, present)) == list(itertools.permutations(range(3)))
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_a_mixed_point_comes_back_from_its_coordinates_with_true_integers(wide):
    with compat.enable_x64(wide):
        space = as_space(MIXED)
        back = jax.jit(lambda space, point: space.decode(space.encode(point)))(space, POINT)
    assert space.dimension == 3 + 2 + 5 + 4 + 1
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), back, POINT)
    bits = 64 if wide else 32
    assert {str(back[name].dtype) for name in ("bits", "count", "order")} == {f"int{bits}"}
    assert {str(a.dtype) for a in (*back["gain"], back["size"])} == {f"float{bits}"}


def test_a_choice_of_rows_can_have_a_shape():
    variable = Choice([[1, 2], [3, 4], [5, 6]], shape=2)
    assert decoded(variable, [2.2, -0.4]).tolist() == [[5, 6], [1, 2]]


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 5), (-3, 4)],
        np.array([[0, 1], [2, 5], [-3, 4]]),
        optimize.Bounds([0, 2, -3], [1, 5, 4]),
        Real([0, 2, -3], np.float32([1, 5, 4])),
    ],
)
def test_every_way_to_write_bounds_gives_the_same_space(bounds):
    assert at_shares(bounds, [[0] * 3, [1] * 3]).tolist() == [[0, 2, -3], [1, 5, 4]]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Integer(2.2, 2.8), ValueError, "no integer from low=2.2.*Widen"),
        (lambda: Integer([0, 0.1], [1, 0.9]), ValueError, "no integer"),
        (lambda: Integer(0, 2**23), ValueError, "float32 cannot tell neighbors.*x64"),
        (lambda: Integer(-(10**9), -(10**9) + 5), ValueError, "cannot tell neighbors.*offset"),
        (lambda: Integer(3, 1), ValueError, "low must not be above high.*Swap"),
        (lambda: Integer(0, np.inf), ValueError, "must be finite"),
        (lambda: Choice([]), ValueError, "empty; give Choice at least one"),
        (lambda: Choice("oak"), TypeError, "must be a list"),
        (lambda: Choice({"oak", "ash"}), TypeError, "must be a list"),
        (lambda: Choice(3), TypeError, "must be a list"),
        (lambda: Real(1, 2, log=True, periodic=True), ValueError, "neither log=True"),
        (lambda: Real(1, 2, bounded=False, periodic=True), ValueError, "nor bounded=False"),
        (lambda: Simplex(0), ValueError, "n must be at least 1"),
        (lambda: Simplex(3, 0), ValueError, "total must be above 0"),
        (lambda: Simplex(3, -1), ValueError, "total must be"),
        (lambda: Sorted(1, 0, 3), ValueError, "Swap them"),
        (lambda: Sorted([0, 0], 1, 2), ValueError, "one number each"),
        (lambda: Sorted(0, np.inf, 2), ValueError, "finite"),
        (lambda: Choice([1, np.nan]), ValueError, "NaN"),
        (lambda: Choice([1, 2**40]), ValueError, "fit in 32 bits"),
        (lambda: Real(0, 1, log=True), ValueError, "low above 0; got 0.*1e-8"),
        (lambda: Real([1, -1], 2, log=True), ValueError, "low above 0"),
        (lambda: Real(1e-60, 1, log=True), ValueError, "for float32.*Rescale"),
        (lambda: Real(-1e38, 1e38), ValueError, "for float32.*Rescale"),
        (lambda: Real(1e8, 1e8 + 1), ValueError, "cannot hold the range"),
        (lambda: Real(np.nan, 1), ValueError, "finite.*bounded=False"),
        (lambda: Real("a", 1), TypeError, "low must be made of real numbers"),
        (lambda: Real([0, 0], [1, 1, 1]), ValueError, "broadcast"),
        (lambda: Real([], []), ValueError, "empty"),
        (lambda: Binary(0), ValueError, "shape must be at least 1"),
        (lambda: Binary(2.5), TypeError, "shape must be an integer"),
        (lambda: Permutation(0), ValueError, "n must be at least 1"),
        (lambda: Permutation([3, 1, 2]), TypeError, "n must be an integer"),
        (lambda: {}, TypeError, "space must be a variable"),
        (lambda: {"a": (0, 1)}, TypeError, r"Real\(low, high\)"),
        (lambda: [Integer(0, 3), (0, 1)], TypeError, r"Real\(low, high\)"),
        (lambda: (np.zeros(2), np.ones(2)), ValueError, r"Write Real\(lower, upper\)"),
        (lambda: [(0, 0), (1, 1)], ValueError, "would fix both"),
        (lambda: [(0, 1, 2)], ValueError, r"one \(low, high\) pair"),
    ],
)
def test_a_space_that_cannot_be_searched_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        as_space(make())


@pytest.mark.parametrize(
    ("variable", "x0", "message"),
    [
        (Integer(0, 3), 1.5, "must lie in the space"),
        (Integer(0, 3), 4, "must lie in the space"),
        (Choice([1.0, 2.0]), 1.5, "must lie in the space"),
        (Binary(), 2, "must lie in the space"),
        (Permutation(3), [0, 1, 1], "must lie in the space"),
        (Real(1, 2, log=True, bounded=False), -1.0, "must lie in the space"),
        (Binary(3, modulated=True), [0, 1, 1], "no inverse"),
        (Permutation(3), [0, 1], r"shape \(3,\)"),
        ({"a": Binary()}, {"b": 1}, "structure of the space"),
    ],
)
def test_a_start_that_the_variable_cannot_take_is_refused(variable, x0, message):
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(lambda x: 0.0, variable, x0=x0)
