"""Inputs as users type them, each of which must give the right answer or say why not."""

import functools

import pytest

import jaxde

QUICK = jaxde.DE(population_size=20, F=(0.4, 0.9))


@pytest.fixture(scope="session")
def run():
    """`minimize` on [-5, 5]^2, by an algorithm that is quick to compile."""

    def run(fun, space=((-5, 5), (-5, 5)), **options):
        return jaxde.minimize(fun, space, **({"algorithm": QUICK} | options))

    run.algorithm = QUICK
    run.pareto = functools.partial(
        jaxde.pareto, algorithm=jaxde.GDE3(population_size=20), max_generations=60
    )
    return run
