"""Angles, weights and knots, and several points in `x0`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxde
from jaxde import DE, Choice, Integer, Real, Simplex, Sorted, on_host
from jaxde._space import as_space
from jaxde._space.points import encode_points
from jaxde.extend import Space

SMALL = DE(population_size=12)
TURN = 2 * np.pi
decode, encode = jax.jit(Space.decode), jax.jit(encode_points)


def decoded(variable, x):
    return np.asarray(decode(as_space(variable), np.asarray(x, float)))


def uniform(variable, count=4000):
    box = jax.jit(Space.box)(as_space(variable))
    return np.random.default_rng(0).uniform(box.start_low, box.start_high, (count, len(box.low)))


@pytest.mark.slow
def test_the_default_finds_angles_near_either_end_and_evaluates_a_long_list_in_x0():
    best = np.where(np.arange(10) % 2, 0.02, TURN - 0.02)

    def cost(angles, needle):
        return jnp.sum(1 - jnp.cos(angles - best)) - 99 * (jnp.abs(angles - needle).max() < 1e-4)

    def run(key, has_needle):
        x0 = np.random.default_rng(key).uniform(0, TURN, (40, 10)).astype(np.float32)
        needle = x0[-1] if has_needle else x0[-1] + 10
        return jaxde.minimize(
            cost, Real(0, TURN, 10, periodic=True), key=key, x0=x0, args=(needle,)
        )

    np.testing.assert_allclose([run(key, False).x for key in range(8)], [best] * 8, atol=5e-3)
    assert run(0, True).fun < -1


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SMALL, jaxde.SHADE(population_size=12)])
def test_differences_are_taken_the_short_way_round(algorithm):
    angles = np.linspace(-0.05, 0.05, 12) % TURN

    @jax.jit
    def ask_twice():
        first, state = algorithm.ask(algorithm.init(0, Real(0, TURN, periodic=True), x0=angles))
        return first, algorithm.ask(algorithm.tell(state, np.arange(12.0)))[0]

    first, candidates = jax.device_get(ask_twice())
    np.testing.assert_allclose(first, angles, rtol=1e-6)
    assert ((candidates >= 0) & (candidates <= TURN)).all()
    assert (np.minimum(candidates, TURN - candidates) < 0.26).all()


def test_an_angle_wraps_into_its_range_with_its_slope():
    angle = Real(-180, 180, periodic=True)
    assert decoded(angle, [[190], [-181], [12.5], [900]]).tolist() == [-170, 179, 12.5, -180]
    assert encode(as_space(angle), 270).tolist() == [-90]
    assert jax.jit(jax.grad(as_space(angle).decode))(jnp.array([-180.0])) == 1
    grid = jaxde.GridSearch(4)
    points = jax.jit(lambda: grid.ask(grid.init(0, angle, max_evaluations=4))[0])()
    assert points.tolist() == pytest.approx([-180, -90, 0, 90], abs=1e-4)


def test_weights_have_their_sum_favor_none_and_reach_faces():
    weights = decoded(simplex := Simplex(3, total=2.5), uniform(simplex))
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(axis=1), 2.5, rtol=1e-6)
    np.testing.assert_allclose(weights.mean(axis=0), 2.5 / 3, atol=0.04)
    np.testing.assert_allclose((weights == 0).mean(axis=0), 1 / 11, atol=0.02)
    assert decoded(simplex, [-0.1, -0.01, -0.05]).tolist() == [0, 2.5, 0]


def test_knots_rise_within_their_range_and_reach_ties_and_ends():
    knots = decoded(variable := Sorted(0.1, 0.7, 40), uniform(variable)).astype(float)
    gaps = np.diff(knots, axis=1, prepend=0.1, append=0.7)
    assert (gaps >= 0).all()
    np.testing.assert_allclose((gaps[:, 1:-1] == 0).mean(axis=0), 1 / 11, atol=0.02)
    np.testing.assert_allclose((gaps[:, [0, -1]] < 1e-7).mean(axis=0), 1 / 11, atol=0.02)
    np.testing.assert_allclose(gaps.mean(axis=0), 0.6 / 41, rtol=0.1)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4), min_size=4, max_size=4).filter(any))
def test_a_value_is_decoded_from_its_coordinates(parts):
    weights, knots = 3 * np.array(parts) / sum(parts), np.sort(parts) / 4 - 1
    for variable, value in (Simplex(4, 3), weights), (Sorted(-1, 0, 4), knots):
        again = decoded(variable, encode(as_space(variable), value))
        np.testing.assert_allclose(again, value, atol=1e-6)
        assert (np.diff(again) == 0).tolist() == (np.diff(value) == 0).tolist()


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (Simplex(2), [0.5, 0.6]),
        (Simplex(2), [1.5, -0.5]),
        (Sorted(0, 1, 2), [0.6, 0.5]),
        (Sorted(0, 1, 2), [0.5, 1.5]),
    ],
)
def test_a_value_outside_is_refused(variable, value):
    with pytest.raises(ValueError, match="x0 must lie in the space"):
        encode_points(as_space(variable), value)


def run_all_kinds(solve, weigh, generations, **options):
    space = {"a": [Choice(["x", None]), Real(0, TURN, periodic=True)], "w": Simplex(3)}
    space["k"] = Sorted(0, 1, 2)
    points = [{"a": [pick, 6.0], "w": [1, 0, 0], "k": [0.5, 0.5]} for pick in ("x", None)]

    def costs(p):
        assert p["a"][0] in ("x", None) and 0 <= p["a"][1] <= TURN and p["k"][0] <= p["k"][1]
        return (p["a"][0] is not None) - np.cos(p["a"][1]) + p["k"][1] - p["k"][0] + weigh(p["w"])

    return solve(on_host(costs), space, x0=points, trials=2, max_generations=generations, **options)


@pytest.mark.slow
def test_all_of_them_in_a_pytree_with_trials_and_a_checkpoint(tmp_path):
    run = functools.partial(run_all_kinds, jaxde.minimize, lambda w: w[0], algorithm=SMALL)
    run(10, checkpoint=tmp_path / "run.npz")
    result, unbroken = run(40, checkpoint=tmp_path / "run.npz"), run(40)
    jax.tree.map(np.testing.assert_array_equal, (result.x, result.fun), (unbroken.x, unbroken.fun))
    assert result.x["a"][0].tolist() == [None, None] and result.best().x["a"][0] is None
    assert result.best().fun == result.fun.min() < -0.9


@pytest.mark.slow
def test_all_of_them_on_a_front():
    algorithm = jaxde.GDE3(population_size=12)
    front = run_all_kinds(jaxde.pareto, lambda w: w[:2] * [1, -1], 40, algorithm=algorithm)
    assert set(front.x["a"][0][np.asarray(front.mask)]) == {None}


THREE = np.array([[1.0, 2], [3, 4], [-5, 0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        SMALL,
        jaxde.PSO(population_size=6),
        jaxde.GridSearch(6),
        jaxde.Islands(SMALL, 2),
        jaxde.Repeated(SMALL, 2),
        SMALL.replace(start=jaxde.operators.Given([[0.5, 0.5], [0.25, 0.25]])),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_every_point_of_x0_is_in_the_first_population(algorithm):
    def ask():
        return algorithm.ask(algorithm.init(0, [(-5, 5)] * 2, x0=THREE, max_evaluations=100))[0]

    first = set(map(tuple, jax.jit(ask)().tolist()))
    wanted = [*THREE.tolist(), *getattr(getattr(algorithm, "start", None), "points", [])]
    assert first >= set(map(tuple, wanted))


def test_a_point_outside_a_space_of_many_variables_is_refused():
    algorithm = DE(start=jaxde.operators.Gaussian([2.0] * 40))
    with pytest.raises(ValueError, match="center must lie in the space; got 2"):
        jaxde.minimize(lambda p: p[0], [Real(0, 1)] * 40, algorithm=algorithm)


def test_the_forms_of_several_points():
    space = as_space({"n": Integer(0, 9), "x": Real(0, 9, 2)})
    listed = [{"n": 1, "x": [2, 3]}, {"n": 4, "x": [5, 6]}]
    for x0 in listed, {"n": [1, 4], "x": np.array([[2, 3], [5, 6]])}:
        assert encode_points(space, x0).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert encode_points(space, listed[:1]).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match=r"point 1 of x0\['n'\] must lie in the space"):
        encode_points(space, {"n": [1, 10], "x": np.ones((2, 2))})
    with pytest.raises(ValueError, match="may be a list of points, or"):
        encode_points(as_space([Real(0, 9), Real(0, 9)]), [[1, 2], [3, 4]])
    with pytest.raises(ValueError, match=r"x0 has 13 points.*population_size=13"):
        SMALL.init(0, [(0, 1)], x0=np.zeros((13, 1)))
