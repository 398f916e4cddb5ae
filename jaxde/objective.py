"""How an objective is called: with what arguments, and on how many points at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.outcome import Outcome, standardized
from jaxde.pytree import Settings, concatenate, static


class Objective(Settings):
    """A function and the way to call it: `fun(x, [key], [generation], *args)`."""

    fun: Callable[..., Any]
    _: dataclasses.KW_ONLY
    noisy: bool = static(default=False)
    dynamic: bool = static(default=False)
    batched: bool = static(default=False)
    chunk: int | None = static(default=None)

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)

    def evaluate(self, points: Any, keys: Array, generation: Array, args: tuple) -> Outcome:
        """The standardized outcomes of points that have one row each, as `keys` does."""

        def call(x: Any, key: Array) -> Any:
            extras = (key,) * self.noisy + (generation,) * self.dynamic
            return _checked(self.fun(x, *extras, *args), key.shape)

        def call_rows(rows: tuple[Any, Array]) -> Outcome:
            returned = call(*rows) if self.batched else jax.vmap(call)(*rows)
            return standardized(returned, len(rows[1]))

        try:
            return _in_chunks(call_rows, (points, keys), len(keys), self.chunk or len(keys))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"JAX cannot trace fun ({type(error).__name__}, above). Write it with jax.numpy, "
                "with jnp.where for `if`, and bind sizes with functools.partial, since numbers in "
                "args are traced. Any other code can be driven by an algorithm's ask and tell."
            ) from error


def as_objective(fun: Callable[..., Any]) -> Objective:
    checks.function("fun", fun, "lambda x: jnp.sum(x**2)")
    return fun if isinstance(fun, Objective) else Objective(fun)


def noisy(fun: Callable[..., Any]) -> Objective:
    """Call `fun(x, key, *args)`, with a fresh JAX key for every evaluation."""
    return as_objective(fun).replace(noisy=True)


def dynamic(fun: Callable[..., Any]) -> Objective:
    """Call `fun(x, generation, *args)`; the first population is generation 0.

    If it is noisy too, the key comes before the generation.
    """
    return as_objective(fun).replace(dynamic=True)


def batched(fun: Callable[..., Any]) -> Objective:
    """Give `fun` all candidates at once, on the first axis; it returns a cost for each.

    If it is noisy too, it gets an array of keys, one for each candidate.
    """
    return as_objective(fun).replace(batched=True)


def chunked(fun: Callable[..., Any], size: int) -> Objective:
    """Evaluate at most `size` candidates of a trial at once, to bound the memory that fun takes."""
    return as_objective(fun).replace(chunk=checks.whole("size", size))


def _checked(returned: Any, shape: tuple[int, ...]) -> Any:
    cost = returned.cost if isinstance(returned, Outcome) else returned
    if not isinstance(cost, Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(
            f"fun must return a number or an Outcome; got {type(cost).__name__}. To return more "
            "than the cost, use Outcome(cost, aux=...)."
        )
    if jnp.shape(cost) != shape:
        wanted = f"one cost for each of its {shape[0]} points" if shape else "one number"
        raise ValueError(
            f"fun must return {wanted}; got shape {jnp.shape(cost)}. Reduce it to one cost a "
            "point, for instance with jnp.sum."
        )
    return returned


def _in_chunks(call: Callable[[Any], Outcome], rows: Any, count: int, size: int) -> Outcome:
    if size >= count:
        return call(rows)
    even = count - count % size
    chunks = jax.tree.map(lambda a: a[:even].reshape(even // size, size, *a.shape[1:]), rows)
    outcome = jax.tree.map(lambda a: a.reshape(even, *a.shape[2:]), jax.lax.map(call, chunks))
    if even == count:
        return outcome
    return concatenate(outcome, call(jax.tree.map(lambda a: a[even:], rows)))
