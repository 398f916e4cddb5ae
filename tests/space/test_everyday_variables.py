"""Objects, angles, weights and knots, and several points in `x0`."""

import math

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

SMALL = DE(population_size=12)
LAYERS = [64, 32]
OPTIONS = ["relu", None, (3, 3), LAYERS, math.tanh, 0.5, True]
TURN = 2 * np.pi


def decoded(variable, x):
    return np.asarray(as_space(variable).decode(jnp.asarray(x, float)))


def uniform(variable, count=4000):
    box = as_space(variable).box()
    return np.random.default_rng(0).uniform(box.start_low, box.start_high, (count, len(box.low)))


def test_objects_reach_fun_and_the_result_as_they_were_given(tmp_path):
    seen, space = [], {"pick": Choice(OPTIONS), "x": Real(0, 1)}

    def cost(p):
        seen.append(p["pick"])
        return p["x"] + (p["pick"] is not LAYERS)

    shown, path = [], tmp_path / "run.npz"
    options = {"algorithm": SMALL, "max_generations": 5, "checkpoint": path}
    x0 = {"pick": OPTIONS, "x": np.linspace(0, 1, 7)}
    result = jaxde.minimize(on_host(cost), space, x0=x0, callback=shown.append, **options)
    assert all(a is b for a, b in zip(seen[:7], OPTIONS, strict=True))
    assert result.x["pick"] is result.state.x["pick"] is shown[-1].x["pick"] is LAYERS
    assert "'pick': [64, 32]" in repr(result) and result.population["pick"].shape == (12,)
    assert jaxde.load(path).x["pick"] == LAYERS
    with pytest.raises(ValueError, match=r"another space.*'relu'"):
        other = space | {"pick": Choice(["gelu", *OPTIONS[1:]])}
        jaxde.minimize(on_host(cost), other, **options)


def test_a_checkpoint_notices_objects_that_have_changed(tmp_path):
    class Material:
        def __init__(self, price):
            self.price = price

    def run(price):
        space, fun = Choice([Material(price), Material(5.0)]), on_host(lambda one: one.price)
        options = {"algorithm": SMALL, "max_generations": 3, "checkpoint": tmp_path / "run.npz"}
        return jaxde.minimize(fun, space, **options)

    assert run(1.0).x.price == run(1.0).fun == 1
    with pytest.raises(ValueError, match="another objective"):
        run(100.0)


def test_a_new_choice_gives_its_own_objects_though_they_look_alike():
    for value in 1, 2:
        functions = [lambda value=value: value, lambda: 9]
        fun = on_host(lambda pick: pick())
        result = jaxde.minimize(fun, Choice(functions), algorithm=SMALL, max_generations=3)
        assert result.x is functions[0] and result.fun == value


@pytest.mark.slow
def test_ask_and_a_buffer_hand_out_objects():
    state = SMALL.init(0, Choice(["a", "b"], shape=2), x0=["b", "a"])
    candidates, asked = SMALL.ask(state)
    assert candidates.shape == (12, 2) and candidates[0].tolist() == ["b", "a"]
    assert SMALL.tell(asked, np.arange(12.0)).x.tolist() == ["b", "a"]
    assert jaxde.Buffer(SMALL, state).ask()[1].tolist() == ["b", "a"]


def test_objects_are_refused_where_they_cannot_go():
    with pytest.raises(TypeError, match=r"cannot be traced.*on_host"):
        jaxde.minimize(lambda pick: 0.0, Choice(["a", "b"]))
    with pytest.raises(ValueError, match=r"got 'c'. Pick from \['a', 'b'\]"):
        SMALL.init(0, Choice(["a", "b"]), x0="c")


@pytest.mark.slow
def test_angles_near_either_end_are_all_found():
    best = np.where(np.arange(10) % 2, 0.02, TURN - 0.02)
    space = Real(0, TURN, 10, periodic=True)
    result = jaxde.minimize(lambda a: jnp.sum(1 - jnp.cos(a - best)), space, trials=20)
    np.testing.assert_allclose(result.x, np.tile(best, (20, 1)), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SMALL, jaxde.SHADE(population_size=12)])
def test_differences_are_taken_the_short_way_round(algorithm):
    angles = np.linspace(-0.05, 0.05, 12) % TURN
    state = algorithm.init(0, Real(0, TURN, periodic=True), x0=angles)
    first, state = algorithm.ask(state)
    np.testing.assert_allclose(first, angles, rtol=1e-6)
    candidates, _ = algorithm.ask(algorithm.tell(state, np.arange(12.0)))
    assert ((candidates >= 0) & (candidates <= TURN)).all()
    assert (np.minimum(candidates, TURN - candidates) < 0.26).all()


def test_an_angle_wraps_into_its_range_with_its_slope():
    angle = Real(-180, 180, periodic=True)
    assert decoded(angle, [[190], [-181], [12.5], [900]]).tolist() == [-170, 179, 12.5, -180]
    assert encode_points(as_space(angle), 270).tolist() == [-90]
    assert jax.grad(as_space(angle).decode)(jnp.array([-180.0])) == 1
    grid = jaxde.GridSearch(4)
    assert grid.ask(grid.init(0, angle, max_evaluations=4))[0].tolist() == pytest.approx(
        [-180, -90, 0, 90], abs=1e-4
    )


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
        again = decoded(variable, encode_points(as_space(variable), value))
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


@pytest.mark.slow
def test_an_optimum_on_a_face_and_at_a_tie_is_met_exactly():
    def cost(p, target):
        return jnp.sum((p["w"] - target) ** 2) + jnp.sum((p["k"] - jnp.array([0.6, 0.2, 2])) ** 2)

    def solve(target):
        space = {"w": Simplex(3), "k": Sorted(0, 1, 3)}
        return jaxde.minimize(cost, space, args=(target,), algorithm=DE(), max_generations=400)

    x = solve(target := jnp.array([0.8, 0.6, -0.5])).x
    assert x["w"][2] == 0 and x["k"][0] == x["k"][1] and x["k"][2] == 1
    np.testing.assert_allclose([x["w"], x["k"]], [[0.6, 0.4, 0], [0.4, 0.4, 1]], atol=5e-3)
    slope = jax.grad(lambda target: solve(target).fun)(target)
    np.testing.assert_allclose(slope, [0.4, 0.4, -1], atol=1e-2)
    with pytest.raises(ValueError, match="with a Simplex or a Sorted"):
        jax.grad(lambda target: solve(target).x["w"][0])(target)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [jaxde.minimize, jaxde.pareto])
def test_all_of_them_in_a_pytree_with_trials_and_a_checkpoint(solve, tmp_path):
    space = {"a": [Choice(["x", None]), Real(0, TURN, periodic=True)], "w": Simplex(3)}
    space["k"] = Sorted(0, 1, 2)
    points = [{"a": [pick, 6.0], "w": [1, 0, 0], "k": [0.5, 0.5]} for pick in ("x", None)]

    def costs(p):
        assert p["a"][0] in ("x", None) and 0 <= p["a"][1] <= TURN and p["k"][0] <= p["k"][1]
        rest = (p["a"][0] is not None) - np.cos(p["a"][1]) + p["k"][1] - p["k"][0]
        return rest + p["w"][0] if solve is jaxde.minimize else rest + p["w"][:2] * [1, -1]

    def run(generations, **options):
        algorithm = SMALL if solve is jaxde.minimize else jaxde.AutoPareto(population_size=12)
        options |= {"algorithm": algorithm, "trials": 2, "max_generations": generations}
        return solve(on_host(costs), space, x0=points, **options)

    run(10, checkpoint=tmp_path / "run.npz")
    result, unbroken = run(40, checkpoint=tmp_path / "run.npz"), run(40)
    jax.tree.map(np.testing.assert_array_equal, (result.x, result.fun), (unbroken.x, unbroken.fun))
    if solve is jaxde.minimize:
        assert result.x["a"][0].tolist() == [None, None] and result.best().x["a"][0] is None
        assert result.best().fun == result.fun.min() < -0.9
    else:
        assert set(result.x["a"][0][np.asarray(result.mask)]) == {None}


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
    state = algorithm.init(0, [(-5, 5)] * 2, x0=THREE, max_evaluations=100)
    first = set(map(tuple, algorithm.ask(state)[0].tolist()))
    wanted = [*THREE.tolist(), *getattr(getattr(algorithm, "start", None), "points", [])]
    assert first >= set(map(tuple, wanted))


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 40])
def test_the_default_evaluates_every_point_of_x0(count):
    points = np.random.default_rng(0).uniform(-5, 5, (count, 2)).astype(np.float32)

    def needle(x):
        return jnp.where(jnp.abs(x - points[-1]).max() < 1e-4, -1, jnp.sum(x**2))

    assert jaxde.minimize(needle, [(-5, 5)] * 2, x0=points, max_evaluations=600).fun == -1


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


@pytest.mark.slow
def test_a_sweep_gives_back_the_objects():
    fun = on_host(lambda p: p["x"] + (p["pick"] is not LAYERS))
    space, grid = {"pick": Choice(OPTIONS), "x": Real(0, 1)}, {"F": [0.5, 0.7]}
    options = {"algorithm": SMALL, "x0": {"pick": LAYERS, "x": 0.5}, "max_generations": 2}
    swept = jaxde.stats.sweep(fun, space, grid, trials=3, **options)
    assert swept.x["pick"].shape == (2, 3) and all(one is LAYERS for one in swept.x["pick"].flat)
    assert swept.result.best().x["pick"] is LAYERS and "2 x 3" in repr(swept)
