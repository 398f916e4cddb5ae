"""What the host hands back for an ask, and how the search is to see it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import checks
from jaxde.outcome import Outcome, standardized, unevaluated
from jaxde.pytree import where
from jaxde.tally import Fate
from jaxde.types import NDArray, PyTree

_UNKNOWN = 1e15  # the violation of fun's own constraints where it was not called


class Receipt(NamedTuple):
    """Each array has a row for each candidate.

    Attributes:
        table: What `fun` returned.
        limits: What `screen` did, or None.
        is_exhausted: Whether the trial has now seen every point.
    """

    table: Outcome
    fates: NDArray
    limits: NDArray | None
    is_exhausted: NDArray

    @classmethod
    def abstract(cls, table: Outcome, limits: int) -> Self:
        """The shapes, from those of the table."""
        cost = table.cost
        rows = cost.shape[:1]
        screened = jax.ShapeDtypeStruct((*rows, limits), cost.dtype) if limits else None
        flags = (jax.ShapeDtypeStruct(rows, kind) for kind in (np.int8, np.bool_))
        return cls(table, next(flags), screened, next(flags))  # type: ignore[arg-type]

    def blank(self, shape: tuple[int, ...], is_bare: bool) -> Self:
        """With these shapes for a row, and nothing evaluated."""
        dtype = self.table.cost.dtype
        if is_bare:  # the hot path
            table = Outcome(np.full(shape, np.inf, dtype))
        else:
            table = unevaluated(self.table, shape, np)
        limits = self.limits and np.full((*shape, self.limits.shape[1]), np.inf, dtype)
        return type(self)(table, np.zeros(shape, np.int8), limits, np.zeros(shape, bool))

    def write(self, place: tuple[int, ...], fate: Fate, value: float | Outcome | None) -> None:
        self.fates[place] = fate
        if isinstance(value, float) and self.table.cost.itemsize == 8:
            self.table.cost[place] = value
        elif value is not None:
            row = value if isinstance(value, Outcome) else Outcome(np.array([value]))
            for whole, part in zip(jax.tree.leaves(self.table), jax.tree.leaves(row), strict=True):
                with np.errstate(over="ignore"):  # too great for float32 is as bad as infinite
                    whole[place] = part[0].astype(whole.dtype, casting="same_kind")

    def outcome(self, vector: bool) -> Outcome:
        """Standardized, with the inequalities of the screen before those of `fun`.

        A point that the screen rejects ranks below any that passes it, or a search would settle
        just outside, where the other constraints are not seen.
        """
        outcome = standardized(self.table, len(self.fates), vector)
        if self.limits is None:
            return outcome
        excess = jnp.maximum(self.limits, 0).sum(axis=1, keepdims=True)
        own = outcome.inequality, outcome.equality
        unknown = jax.tree.map(lambda _: _UNKNOWN * (1 + excess), own)
        inequality, equality = where(excess[:, 0] > 0, unknown, own)
        inequality = jnp.concatenate(jax.tree.leaves([self.limits, inequality]), axis=1)
        return outcome.replace(inequality=inequality, equality=equality)


def as_limits(returned: PyTree) -> np.ndarray:
    """What `screen` returned, as a vector in which infinity stands for NaN."""
    try:
        parts = [checks.real_array("screen", leaf, np.nan) for leaf in jax.tree.leaves(returned)]
    except TypeError:
        parts = []
    is_flag = any(np.asarray(leaf).dtype == bool for leaf in jax.tree.leaves(returned))
    if is_flag or not sum(part.size for part in parts):
        raise TypeError(
            f"screen must return numbers that are at most 0 where they are met; got {returned!r}. "
            "For x[0] + x[1] <= 1 write x[0] + x[1] - 1."
        )
    limits = np.concatenate([part.ravel() for part in parts]).astype(float)
    return np.where(np.isnan(limits), np.inf, limits)
