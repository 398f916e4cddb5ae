from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde._base.pytree import Settings, put, rarely, static, take, where


@pytest.mark.parametrize(
    "due", [False, True, [False, False], [True, False], [[False] * 2] * 2, [[False, True]] * 2]
)
def test_rarely_works_only_if_some_trial_is_due(due):
    calls = []

    def one(due, x):
        def compute():
            jax.debug.callback(lambda: calls.append(1))
            return x + 1

        return rarely(due, compute, x)

    due = np.array(due)
    for _ in range(due.ndim):
        one = jax.vmap(one)
    np.testing.assert_array_equal(jax.jit(one)(due, np.zeros(due.shape)), due)
    jax.effects_barrier()
    assert len(calls) == due.any()


class Example(Settings):
    rate: Any = (0.1, 0.2)
    name: str = "a"
    part: Any = (jnp.sin,)
    size: int = static(default=3)


def test_numbers_are_leaves_and_the_rest_is_structure():
    structure = jax.tree.structure(Example())
    assert jax.tree.leaves(Example()) == [0.1, 0.2]
    assert structure == jax.tree.structure(Example(rate=(1.0, 2.0)))
    for change in [{"name": "b"}, {"part": (jnp.cos,)}, {"size": 4}]:
        assert structure != jax.tree.structure(Example(**change))
    assert vars(structure.unflatten([1, 2])) == vars(Example(rate=(1, 2)))


def test_rows_of_whole_trees(same):
    tree = {"a": jnp.arange(3), "b": jnp.arange(6).reshape(3, 2)}
    rows = jnp.array([2, 0])
    taken = take(tree, rows)
    same(taken, {"a": np.array([2, 0]), "b": np.array([[4, 5], [0, 1]])})
    zeros = jax.tree.map(jnp.zeros_like, tree)
    same(put(zeros, rows, taken), where(jnp.array([True, False, True]), tree, zeros))
