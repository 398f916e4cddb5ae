"""What a function on the host returns, and how that is handed back to the search."""

import contextlib
import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxde._base import checks
from jaxde._base import outcome as outcomes
from jaxde._base.outcome import Outcome
from jaxde._base.pytree import index_leaves, where
from jaxde._base.tally import Fate
from jaxde._base.types import NDArray, PyTree

_UNKNOWN = 1e15  # the violation of fun's own constraints where it was not called

# For one point: a bare cost, a table of one row, or None for a failure, which fits every form.
Value = float | Outcome | None


@dataclasses.dataclass(frozen=True)
class Form:
    """The structure of the `Outcome` of one point, and the name, shape and type of its arrays."""

    structure: PyTreeDef
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, table: Outcome) -> "Form":
        """The form of each row of a table."""
        named, structure = jax.tree.flatten_with_path(table)
        shapes = tuple((jax.tree_util.keystr(path)[1:], a.shape[1:]) for path, a in named)
        return cls(structure, shapes, tuple(np.dtype(a.dtype) for _, a in named))

    def abstract(self, rows: int) -> Outcome:
        """The shapes of a table, in JAX's present precision."""
        kinds = zip(self.shapes, map(jax.dtypes.canonicalize_dtype, self.dtypes), strict=True)
        arrays = (jax.ShapeDtypeStruct((rows, *shape), dtype) for (_, shape), dtype in kinds)
        return self.structure.unflatten(arrays)

    @property
    def is_vector(self) -> bool:
        return self.shapes[0][1] != ()

    @functools.cached_property
    def is_bare(self) -> bool:
        """Whether it is one cost and nothing else."""
        return len(self.shapes) == 1 and not self.is_vector

    def mismatch(self, value: Value) -> "Form | None":
        """The form of the value, if it is another."""
        if value is None or (self.is_bare and isinstance(value, float)):
            return None
        other = Form.of(_as_table(value))
        return None if str(other) == str(self) else other

    def __str__(self) -> str:
        parts = [f"{name}{list(shape) or ''}" for name, shape in self.shapes]
        if any(name == "equality" for name, _ in self.shapes):
            parts.append(f"tolerance={self.structure.unflatten(self.dtypes).tolerance}")
        return f"({', '.join(parts)})"


def _as_table(value: float | Outcome) -> Outcome:
    return value if isinstance(value, Outcome) else Outcome(np.array([value]))


def as_values(returned: PyTree, rows: int | None, vector: bool) -> list[Value]:
    """One for each point of a call. The arguments are those of `tabulate`."""
    is_number = isinstance(returned, float | np.floating)
    if returned is np.ma.masked or (is_number and not math.isfinite(returned)):
        return [None] * (rows or 1)
    if is_number and rows is None and not vector:
        return [float(returned)]
    table = tabulate(returned, rows, vector)
    if Form.of(table).is_bare:
        return [cost if math.isfinite(cost) else None for cost in table.cost.tolist()]
    return [index_leaves(table, slice(row, row + 1)) for row in range(rows or 1)]


def tabulate(returned: PyTree, rows: int | None, vector: bool | None) -> Outcome:
    """What was returned for so many points, or for None a single one, with a row for each.

    `vector` says whether a point has several costs; None allows both.
    """

    def table(name: str, value: PyTree) -> np.ndarray:
        try:
            is_complex = name == "aux" and np.iscomplexobj(value)
            value = np.ma.filled(value, np.nan) if is_complex else value
            array = np.asarray(value) if is_complex else checks.real_array(name, value, np.nan)
        except TypeError:
            raise TypeError(
                f"fun must return a real number, or an Outcome of numbers; got {value!r} as {name}."
                + " For a folder or a name, return a number that leads to it." * (name == "aux")
            ) from None
        if rows is not None and array.shape[:1] != (rows,):
            raise ValueError(
                f"{name} must have a row for each of the {rows} points; got shape {array.shape}."
            )
        return array[None] if rows is None else array

    def matrix(name: str, constraints: PyTree) -> NDArray | None:
        tables = [table(name, leaf).astype(float) for leaf in jax.tree.leaves(constraints)]
        return outcomes.side_by_side(tables, np)

    outcome = outcomes.as_outcome(returned)
    outcomes.check_constraints(outcome)
    cost = outcome.cost
    if vector and isinstance(cost, tuple | list):
        cost = np.stack([checks.real_array("a cost", one, np.nan) for one in cost], axis=-1)
    cost = table("the cost", cost).astype(float)
    is_vector = cost.ndim == 2 and cost.shape[1] > 1
    if not ((is_vector and vector is not False) or (cost.ndim == 1 and not vector)):
        wanted = "a vector of two or more costs" if vector else "one number"
        raise ValueError(
            f"fun must return {wanted} for a point; got shape {cost.shape[1:]}. jaxde.minimize "
            "takes one cost, and jaxde.pareto several."
        )
    constraints = matrix("inequality", outcome.inequality), matrix("equality", outcome.equality)
    aux = jax.tree.map(functools.partial(table, "aux"), outcome.aux)
    return Outcome(cost, *constraints, aux, tolerance=outcome.tolerance)


class Receipt(NamedTuple):
    """Each array has a row for each candidate."""

    table: Outcome  # what `fun` returned
    fates: PyTree
    limits: PyTree  # what `screen` did, or None
    is_exhausted: PyTree  # whether the trial has now seen every point

    @classmethod
    def abstract(cls, form: Form, rows: int, limits: int) -> Self:
        """The shapes, in JAX's present precision."""
        table, array = form.abstract(rows), jax.ShapeDtypeStruct
        screened = array((rows, limits), table.cost.dtype) if limits else None
        return cls(table, array((rows,), np.int8), screened, array((rows,), np.bool_))

    def blank(self, shape: tuple[int, ...], is_bare: bool) -> Self:
        """With these shapes for a row, and nothing evaluated."""
        dtype = self.table.cost.dtype
        if is_bare:  # the hot path
            table = Outcome(np.empty(shape, dtype))
            table.cost.fill(np.inf)
        else:
            table = outcomes.worst_outcomes(self.table, shape, np)
        limits = self.limits and np.full((*shape, self.limits.shape[1]), np.inf, dtype)
        return type(self)(table, np.zeros(shape, np.int8), limits, np.zeros(shape, bool))

    def write(self, row: int, fate: Fate, value: Value) -> None:
        self.fates[row] = int(fate)  # NumPy is slow to take an enum
        if isinstance(value, float) and self.table.cost.itemsize == 8:
            self.table.cost[row] = value
        elif value is not None:
            parts = jax.tree.leaves(_as_table(value))
            for whole, part in zip(jax.tree.leaves(self.table), parts, strict=True):
                with np.errstate(over="ignore"):  # too great for float32 is as bad as infinite
                    whole[row] = part[0].astype(whole.dtype, casting="same_kind")

    def outcome(self, vector: bool) -> Outcome:
        """Standardized, with the inequalities of the screen before those of `fun`.

        A point that the screen rejects ranks below any that passes it, or a search would settle
        just outside, where the other constraints are not seen.
        """
        outcome = outcomes.standardize(self.table, len(self.fates), vector)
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
    with contextlib.suppress(TypeError):
        parts = [checks.real_array("screen", leaf, np.nan) for leaf in jax.tree.leaves(returned)]
        is_flag = any(np.asarray(leaf).dtype == bool for leaf in jax.tree.leaves(returned))
        if not is_flag and any(part.size for part in parts):
            limits = np.concatenate(parts, axis=None, dtype=float)
            return np.where(np.isnan(limits), np.inf, limits)
    raise TypeError(
        f"screen must return numbers that are at most 0 where they are met; got {returned!r}. "
        "For x[0] + x[1] <= 1 write x[0] + x[1] - 1."
    )
