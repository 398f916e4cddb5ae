import jax
import numpy as np
import pytest

import jaxde


@pytest.fixture(scope="session")
def run(plain):
    def run(fun=plain.fun, space=plain.box, algorithm=plain.de, **options):
        return jaxde.minimize(fun, space, algorithm=algorithm, **options)

    return run


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(scope="session")
def same(same):
    """Their types have to be equal too."""

    def check(one, other, close=False):
        same(one, other, close)
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
            assert np.asarray(a).dtype == np.asarray(b).dtype

    return check
