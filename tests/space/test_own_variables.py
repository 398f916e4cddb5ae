"""A variable that a user writes."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, Integer, Real
from jaxde._space import as_space
from jaxde._space.layout import real_coordinates
from jaxde.extend import Variable, static


class Circle(Variable):
    """A point on a circle: one coordinate for two numbers."""

    radius: float = 1.1
    size = 1
    value_shape = (2,)
    is_continuous = True

    def limits(self):
        return -np.pi, np.pi

    def decode(self, coordinates):
        return self.radius * jnp.concatenate([jnp.cos(coordinates), jnp.sin(coordinates)])

    def encode(self, value):
        is_on_it = jnp.isclose(jnp.linalg.norm(value), self.radius)
        return jnp.where(is_on_it, jnp.arctan2(value[1], value[0]), jnp.nan)[None]


class Signs(Variable):
    n: int = static()

    @property
    def value_shape(self):
        return (self.n,)

    def limits(self):
        return -np.ones(self.n), 1

    def decode(self, coordinates):
        return jnp.where(coordinates > 0, 1, -1)

    def encode(self, value):
        return jnp.where(jnp.abs(value) == 1, value / 2, jnp.nan)


SPACE = {"point": Circle(), "signs": Signs(3), "x": Real(-1, 1)}
BEST = {"point": np.array([0, 1.1]), "signs": np.array([-1, -1, -1]), "x": 0.0}


def cost(p):
    return -p["point"][1] + p["signs"].sum() + p["x"] ** 2


def run(generations, space=SPACE, **options):
    algorithm = DE(population_size=20)
    return jaxde.minimize(cost, space, algorithm=algorithm, max_generations=generations, **options)


@pytest.mark.slow
def test_the_default_finds_the_optimum_beside_an_integer_and_evaluates_each_point_of_x0():
    def fun(p, depth):
        assert p["n"].dtype == jnp.int32
        needle = (p["n"] == 9) & (jnp.abs(p["x"] - 0.7) < 1e-4)
        return cost(p) + (p["n"] - 2.6) ** 2 - depth * needle

    space = SPACE | {"n": Integer(-10, 10)}
    far = {"point": np.array([1.1, 0]), "signs": np.ones(3), "x": 0.7}
    x0 = [far | {"n": n} for n in (-9, -5, 9)]
    result = jaxde.minimize(fun, space, x0=x0, args=(0.0,))
    np.testing.assert_allclose(result.x["point"], BEST["point"], atol=1e-2)
    np.testing.assert_array_equal(result.x["signs"], BEST["signs"])
    assert result.x["n"].dtype == result.population["n"].dtype == jnp.int32
    assert result.x["n"] == 3 and result.x["x"] == pytest.approx(0, abs=1e-3)
    assert jaxde.minimize(fun, space, x0=x0, args=(100.0,)).x["n"] == 9


def test_x0_is_encoded():
    space = as_space(SPACE)
    assert cost(space.decode(space.encode(BEST))) == pytest.approx(-4.1)
    with pytest.raises(ValueError, match=r"x0\['point'\] must lie in the space.*Circle"):
        run(1, x0=BEST | {"point": np.zeros(2)})


@pytest.mark.slow
def test_trials_resume_from_a_checkpoint(tmp_path):
    options = {"trials": 3, "checkpoint": tmp_path / "run.npz"}
    assert run(60, callback=lambda so_far: so_far.nit.max() >= 5, **options).nit.max() < 60
    with pytest.raises(ValueError, match="another space"):
        run(60, SPACE | {"point": Circle(2.0)}, **options)
    resumed, whole = run(60, **options), run(60, trials=3)
    np.testing.assert_array_equal(resumed.population["point"], whole.population["point"])
    assert resumed.x["point"].shape == (3, 2)
    np.testing.assert_allclose(resumed.fun, -4.1, atol=1e-2)


@pytest.mark.slow
def test_only_continuous_coordinates_are_polished():
    space = as_space([Signs(2), Circle(), Integer(0, 3), Real(0, 1)])
    assert real_coordinates(space).tolist() == [2, 4]
    result = run(1, polish=True)
    np.testing.assert_allclose(result.x["point"], BEST["point"], atol=1e-2)


@pytest.mark.parametrize("missing", ["value_shape", "limits", "decode", "encode"])
def test_a_missing_method_is_named(missing):
    names = {"size", "value_shape", "limits", "decode", "encode"} - {missing}
    partial = type("Partial", (Variable,), {"radius": 1.1} | {n: vars(Circle)[n] for n in names})
    with pytest.raises(TypeError, match=f"Partial must define {missing}"):
        run(1, SPACE | {"point": partial()}, x0=BEST)


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("limits", lambda self: (np.zeros(2), 1), "size=1 elements"),
        ("limits", lambda self: 1.0, r"\(low, high\)"),
        ("limits", lambda self: ([0], [1]), "a scalar or an array"),
        ("decode", lambda self, x: x, r"value_shape=\(2,\); got shape \(1,\)"),
        ("decode", lambda self, x: (x, x), "got a tuple"),
        ("encode", lambda self, value: value, r"size=1 coordinates; got shape \(2,\)"),
    ],
)
def test_a_wrong_shape_is_named(name, method, words):
    broken = type("Broken", (Circle,), {name: method})
    with pytest.raises(ValueError, match=f"Broken.{name} must return.*{words}"):
        run(1, SPACE | {"point": broken()}, x0=BEST)
