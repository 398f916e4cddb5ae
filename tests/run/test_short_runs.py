"""A short run of the default has its objective as a program of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import minimize
from jaxde._run import apart

pytestmark = pytest.mark.slow

BOX = [(-5, 5)] * 3


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def test_an_edit_compiles_the_objective_and_not_the_search(compilations, same):
    first = minimize(bowl, BOX, max_evaluations=3000)
    compilations.clear()
    edited = minimize(lambda x: jnp.sum(jnp.abs(x + 2) ** 3), BOX, max_evaluations=2500)
    assert compilations.of_runs == []
    np.testing.assert_allclose(edited.x, -2, atol=1e-3)
    same(minimize(bowl, BOX, max_evaluations=3000), first)


def fenced(x, key, center):
    cost = jnp.sum((x - center) ** 2) + 1e-3 * jax.random.normal(key)
    return jaxde.Outcome(cost, inequality=x[0] - 4, equality=x[1] - x[2], aux={"x": x})


@pytest.mark.parametrize("trials", [None, 3])
def test_it_is_the_search_that_one_program_makes(monkeypatch, trials):
    def run():
        options = {"max_generations": 30, "history": True, "dtype": "float64", "trials": trials}
        return minimize(jaxde.noisy(fenced), BOX, args=(1.0,), **options)

    stepped = run()
    monkeypatch.setattr(apart, "is_short", lambda plan: False)
    for own, whole in zip(*map(jax.tree.leaves, (stepped, run())), strict=True):
        np.testing.assert_allclose(own, whole, rtol=1e-6, atol=1e-9)


def test_a_run_in_a_callback_leaves_the_outer_one_its_objective(same):
    def inner(_):
        minimize(lambda x: jnp.sum(x**4), BOX, max_generations=1)

    same(
        minimize(bowl, BOX, max_generations=5, callback=inner),
        minimize(bowl, BOX, max_generations=5),
    )


def test_an_objective_that_does_not_fit_is_refused(monkeypatch):
    def huge(x):
        return jnp.sort(jnp.sin(x[0] * jnp.arange(2.0**22)))[9]

    monkeypatch.setattr(jaxde._run.memory, "capacity", lambda device: 2**24)
    with pytest.raises(ValueError, match="chunked"):
        minimize(huge, BOX, max_generations=5)
