"""The indices of the members that a mutant is made from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.core import Draws
from jaxde.types import Int


def distinct(draws: Draws, size: Int, count: int, taken: list[Array]) -> list[Array]:
    """`count` vectors of indices below `size`, different in each row from each other and `taken`.

    Each is drawn from a range shorter by the number taken, and then steps over those in rising
    order. So the work does not grow with `size`. The vectors in `taken` must differ in each row.
    """
    if isinstance(size, int) and size < count + len(taken):
        raise ValueError(
            f"the mutation draws {count + len(taken) - 1} donors besides the target, so "
            f"population_size must be at least {count + len(taken)}; got {size}."
        )
    rising: list[Array] = []
    for index in taken:
        rising = _inserted(rising, index)
    drawn = []
    for _ in range(count):
        index = draws.integers(size - len(rising), taken[0].shape)
        for passed in rising:
            index += index >= passed
        drawn.append(index)
        rising = _inserted(rising, index)
    return list(computed_once(jnp.stack(drawn))) if count > 1 else drawn


def computed_once(indices: Array) -> Array:
    """The same indices, kept from being computed again for each coordinate that they gather.

    XLA does not copy a division into a gather, so on a CPU the indices are then made in one
    vectorized loop. That saves a fifth of a generation.
    """
    return jax.lax.rem(indices, np.int32(checks.MOST))


def _inserted(rising: list[Array], index: Array) -> list[Array]:
    merged = []
    for other in rising:
        merged.append(jnp.minimum(other, index))
        index = jnp.maximum(other, index)
    return [*merged, index]
