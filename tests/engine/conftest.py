import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

PLAIN = jaxde.DE("rand/1/bin", population_size=20, F=0.6, CR=0.9)
BOX = [(-5, 5)] * 3


def bowl(x, center=1.0, level=0.0, scale=1.0):
    return scale * jnp.sum((x - center) ** 2) + level


@pytest.fixture(scope="session")
def plain():
    """One small problem, shared so that its few configurations are compiled once."""
    run = functools.partial(jaxde.minimize, bowl, algorithm=PLAIN)
    return types.SimpleNamespace(
        de=PLAIN, box=BOX, fun=bowl, run=lambda space=BOX, **options: run(space, **options)
    )


@pytest.fixture(scope="session")
def same():
    """Assert that two pytrees are equal. Different programs may round differently: `close`."""

    def check(one, other, close=False):
        assert jax.tree.structure(one) == jax.tree.structure(other)
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
            assert np.shape(a) == np.shape(b)
            if close and jnp.issubdtype(jnp.result_type(a), jnp.floating):
                np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)
            else:
                np.testing.assert_array_equal(a, b)

    return check


@pytest.fixture
def counted():
    """Wrap an objective of a vector so that the points it truly gets are listed in `.points`."""

    def wrap(fun):
        def spy(x, *args):
            jax.debug.callback(lambda x: spy.points.append(np.asarray(x)), x)
            return fun(x, *args)

        spy.points = []
        return spy

    return wrap
