"""What a function on the host returns, as NumPy tables of a form that the program can rely on."""

import dataclasses
import functools

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxde import checks
from jaxde.outcome import Outcome, as_outcome, check_constraints, side_by_side
from jaxde.types import NDArray, PyTree


@dataclasses.dataclass(frozen=True)
class Form:
    """The shapes in the outcome of one point.

    Attributes:
        structure: That of the `Outcome`.
        shapes: The name and shape of each array in it.
        dtypes: Their types.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, table: Outcome) -> "Form":
        """The form of each row of a table."""
        named, structure = jax.tree.flatten_with_path(table)
        shapes = tuple((jax.tree_util.keystr(path)[1:], a.shape[1:]) for path, a in named)
        return cls(structure, shapes, tuple(np.dtype(a.dtype) for _, a in named))

    @property
    def is_vector(self) -> bool:
        return self.shapes[0][1] != ()

    @functools.cached_property
    def is_bare(self) -> bool:
        """Whether it is one cost and nothing else."""
        return len(self.shapes) == 1 and not self.is_vector

    def admits(self, other: "Form") -> bool:
        return str(self) == str(other)

    def abstract(self, leading: tuple[int, ...]) -> Outcome:
        """The shapes of a table in JAX's present precision."""
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(leading + shape, jax.dtypes.canonicalize_dtype(dtype))
            for (_, shape), dtype in zip(self.shapes, self.dtypes, strict=True)
        )

    def __str__(self) -> str:
        parts = [f"{name}{list(shape) or ''}" for name, shape in self.shapes]
        if any(name == "equality" for name, _ in self.shapes):
            parts.append(f"tolerance={self.structure.unflatten(self.dtypes).tolerance}")
        return f"({', '.join(parts)})"


def tabulated(returned: PyTree, rows: int | None, vector: bool | None) -> Outcome:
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
        return side_by_side(tables, np)

    outcome = as_outcome(returned)
    check_constraints(outcome)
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
    return Outcome(
        cost,
        matrix("inequality", outcome.inequality),
        matrix("equality", outcome.equality),
        jax.tree.map(lambda leaf: table("aux", leaf), outcome.aux),
        tolerance=outcome.tolerance,
    )
