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
def test_a_run_finds_the_optimum():
    result = jaxde.minimize(cost, SPACE)
    np.testing.assert_allclose(result.x["point"], BEST["point"], atol=1e-2)
    np.testing.assert_array_equal(result.x["signs"], BEST["signs"])


def test_x0_is_encoded():
    assert run(1, x0=BEST).fun == pytest.approx(-4.1)
    with pytest.raises(ValueError, match=r"x0\['point'\] must lie in the space.*Circle"):
        run(1, x0=BEST | {"point": np.zeros(2)})


@pytest.mark.slow
def test_trials():
    result = run(60, trials=3)
    assert result.x["point"].shape == (3, 2)
    np.testing.assert_allclose(result.fun, -4.1, atol=1e-2)


def test_a_checkpoint_resumes(tmp_path):
    path = tmp_path / "run.npz"
    assert run(20, checkpoint=path, callback=lambda so_far: so_far.nit >= 5).nit < 20
    with pytest.raises(ValueError, match="another space"):
        run(20, SPACE | {"point": Circle(2.0)}, checkpoint=path)
    resumed, whole = run(20, checkpoint=path), run(20)
    np.testing.assert_array_equal(resumed.population["point"], whole.population["point"])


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
