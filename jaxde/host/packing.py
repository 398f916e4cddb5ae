"""A pytree in few arrays. A call of a compiled program costs microseconds for each that it gets."""

import math
from typing import Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxde.pytree import Record, static
from jaxde.types import T

_SMALL = 256  # numbers; to copy more would cost more than it saves


class Packed(Record, Generic[T]):
    """Its small leaves are in one vector for each type.

    Attributes:
        places: For each leaf its type, start and shape; None if it is the next of `others`.
    """

    vectors: dict[str, Array]
    others: list[Array]
    structure: PyTreeDef = static()
    places: tuple[tuple[str, int, tuple[int, ...]] | None, ...] = static()

    @classmethod
    def of(cls, tree: T) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Array]] = {}
        places: list[tuple[str, int, tuple[int, ...]] | None] = []
        others = []
        for leaf in map(jnp.asarray, leaves):
            if leaf.size > _SMALL or not isinstance(leaf.dtype, np.dtype):  # such as a key
                others.append(leaf)
                places.append(None)
            else:
                own = parts.setdefault(leaf.dtype.name, [])
                places.append((leaf.dtype.name, sum(a.size for a in own), leaf.shape))
                own.append(leaf.ravel())
        vectors = {name: jnp.concatenate(own) for name, own in parts.items()}
        return cls(vectors, others, structure, tuple(places))

    @property
    def tree(self) -> T:
        def leaf(name: str, start: int, shape: tuple[int, ...]) -> Array:
            return self.vectors[name][start : start + math.prod(shape)].reshape(shape)

        others = iter(self.others)
        return self.structure.unflatten(leaf(*at) if at else next(others) for at in self.places)
