import functools

import pytest

import jaxde


@pytest.fixture(scope="session")
def run():
    """`minimize` on [-5, 5]^2, by an algorithm that is quick to compile."""
    quick = jaxde.DE(population_size=20, F=(0.4, 0.9))
    return functools.partial(_run, algorithm=quick)


def _run(fun, space=((-5, 5), (-5, 5)), **options):
    return jaxde.minimize(fun, space, **options)
