"""Ask and tell in float64, at the least cost for each call.

With immediate updating there is a call for every evaluation, and its cost grows with the number of
arrays that go in and out. So algorithm and state travel as one vector.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import Algorithm, Members, Proposal, State
from jaxde.outcome import Outcome
from jaxde.pytree import Record, static
from jaxde.space import Real
from jaxde.types import Key, NDArray


class Stepper:
    """One trial. JAX's x64 is on only inside its methods, so the caller's code is not affected."""

    def __init__(
        self, algorithm: Algorithm, key: int, space: Real, x0: NDArray | None, example: Outcome
    ) -> None:
        with jax.enable_x64():
            self._packed, self._x = _first(algorithm, key, space, x0, example)

    @property
    def candidates(self) -> np.ndarray:
        return np.asarray(self._x)

    @property
    def members(self) -> Members:
        _, state = self._packed.unpacked(np.asarray(self._packed.vector))
        return state.search.members

    def tell(self, x: np.ndarray, outcome: Outcome) -> None:
        """Take the outcomes of `x`, which stands in for the candidates, and ask for the next."""
        with jax.enable_x64():
            self._packed, self._x = _next(self._packed, x, outcome)


class _Packed(Record):
    vector: Array
    structure: jax.tree_util.PyTreeDef = static()
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()  # each leaf's shape and type

    def unpacked(self, vector: NDArray) -> tuple[Algorithm, State]:
        leaves, start = [], 0
        for shape, dtype in self.kinds:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape).astype(dtype))
            start += math.prod(shape)
        return self.structure.unflatten(leaves)


@jax.jit
def _first(
    algorithm: Algorithm, key: Key, space: Real, x0: NDArray | None, example: Outcome
) -> tuple[_Packed, Array]:
    return _asked(algorithm, algorithm.init(key, space, x0=x0, outcome=example))


@jax.jit
def _next(packed: _Packed, x: NDArray, outcome: Outcome) -> tuple[_Packed, Array]:
    algorithm, state = packed.unpacked(packed.vector)
    pending = cast(Proposal, state.pending).replace(x=x)
    state = algorithm.tell(state.replace(pending=pending), outcome)
    after, x = _asked(algorithm, state)
    return packed.replace(vector=after.vector), x


def _asked(algorithm: Algorithm, state: State) -> tuple[_Packed, Array]:
    x, state = algorithm.ask(state)
    leaves, structure = jax.tree.flatten((algorithm, state))
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    # float64 holds every 32-bit integer exactly.
    vector = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    return _Packed(vector, structure, tuple((a.shape, a.dtype) for a in leaves)), x
