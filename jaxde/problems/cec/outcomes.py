"""Gather the constraints of a formula."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxde.outcome import Outcome


def outcome(cost: Array, g: Sequence[Array] = (), h: Sequence[Array] = ()) -> Outcome:
    """An outcome whose inequalities `g` and equalities `h` are each one vector, or None."""
    return Outcome(cost, jnp.hstack(g) if g else None, jnp.hstack(h) if h else None)
