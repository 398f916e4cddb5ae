"""An objective as the program that it is today, with its data as arguments."""

import functools
from collections.abc import Callable, Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks, precision
from jaxde._base.draws import blank_keys
from jaxde._base.pytree import index_leaves, static
from jaxde._base.types import PyTree, T
from jaxde._objective import audit
from jaxde._objective.program import Lifted, LRUCache, Program, lift
from jaxde._objective.reach import (
    Marks,
    digest,
    fingerprint,
    global_generators,
    snapshot,
    wide_arrays,
)
from jaxde._objective.wrappers import Objective, pad_rows
from jaxde._space import Space

_SHAPES: LRUCache[tuple] = LRUCache(64)
_VERDICTS: LRUCache[list] = LRUCache(1024)


class Traced(Objective):
    """An objective that needs no `args`. Its `fun` is a tuple of traces.

    Attributes:
        rows: For a batched one, the number of points that each trace takes, rising.
        is_doubted, has_indices: Whether its answer is checked by a plain call, and for indices.
    """

    rows: tuple[int, ...] = static(default=())
    is_doubted: bool = static(default=False)
    has_indices: bool = static(default=False)

    @property
    def traces(self) -> tuple[Lifted, ...]:
        return cast(tuple[Lifted, ...], self.fun)

    @property
    def widest(self) -> Lifted:
        return self.traces[-1]

    @property
    def program(self) -> Program:
        return self.widest.program

    @property
    def narrow_floats(self) -> tuple[np.dtype, ...]:
        return self.program.narrow_floats

    def call(self, values: list[Array], key: Array, generation: Array, args: tuple) -> PyTree:
        if not self.batched:
            return self.widest(values, key, generation)
        count = len(key)
        place = int(np.searchsorted(self.rows, count))
        returned = self.traces[place](*pad_rows((values, key), self.rows[place]), generation)
        return index_leaves(returned, slice(count))

    def points(self, space: Space, values: list[Array]) -> list[Array]:
        return values  # the traces arrange them


class Source:
    """An objective as the user wrote it, with its space and `args`. Its traces are checked here.

    Each check is made once, and again only if something that it depends on has changed.
    """

    def __init__(self, objective: Objective, space: Space, args: tuple, widths: Iterable[int]):
        if space.has_options:
            raise TypeError(
                "a Choice of names or other objects cannot be traced by JAX. Wrap fun in "
                "jaxde.on_host(fun), or use an Integer as an index, with jax.lax.switch."
            )
        self.objective, self.space, self.args = objective, space, args
        self.pieces = sorted({size for width in widths for size in objective.pieces(width)})
        self.rows = tuple(self.pieces[-1:]) if objective.batched else ()
        self._named, self._structure = jax.tree.flatten_with_path(args)
        self._others = [None if _is_numeric(leaf) else leaf for _, leaf in self._named]
        self.marks = self._snapshot()

    def trace(self, check: bool = True) -> Traced:
        """For asks of all the widths. One that is not what the function does is refused."""
        if check:
            audit.forget_conversions(list(self._wide_arrays().values()))
        untouched = self.marks, global_generators()
        with audit.as_of_today(self.marks):
            widest = self._lift(self.rows)
            doubts = self._check(widest, untouched) if check else {}
            narrower = [self._lift((size,)) for size in self.pieces[:-1] if self.rows]
        result = Traced(**vars(self.objective)).replace(fun=(*narrower, widest), **doubts)
        return result.replace(rows=tuple(self.pieces), chunk=self.rows[0]) if self.rows else result

    def check_answer(self, objective: Traced, x: np.ndarray, in_widths: np.ndarray) -> None:
        """Refuse a trace that is not the function at these coordinates."""

        def check() -> None:
            if objective.is_doubted:
                call = functools.partial(self._call, numbers=self._numbers())
                audit.check_plain_calls(call, objective.widest, self.space, x)
            audit.check_indices(objective.widest, self.space, in_widths)

        with audit.as_of_today(self.marks):
            self._once(check, objective.widest, "answer", digest(x))

    def check_data(self, trace: Lifted) -> None:
        """Refuse data that have been rounded too far, once the float type is settled."""
        self._once(lambda: audit.check_data(trace, self.space), trace, "data")

    def loss_in(self, single: Lifted, is_optional: bool) -> str | None:
        """What a trace in float32 has lost. See `audit.find_loss`."""

        def find() -> str | None:
            known = [a for a in single.arrays if isinstance(a, np.ndarray)]
            with np.errstate(over="ignore"):
                data = named_args(self.args) | {
                    path: b
                    for path, b in self._wide_arrays().items()
                    if any(a.shape == b.shape and (a == b.astype(a.dtype)).all() for a in known)
                }
            retrace = lambda: self.trace(check=False).widest  # noqa: E731
            return audit.find_loss(single, retrace, self.space, data, is_optional)

        return self._once(find, single, "loss", is_optional)

    def _check(self, trace: Lifted, untouched: tuple) -> dict[str, bool]:
        """Raise, or else say what the answer is to be checked for."""

        def of_the_function() -> bool:
            audit.check_purity(trace, lambda: self._lift(self.rows), self._snapshot, untouched)
            return audit.may_differ(trace, self.marks)

        def of_its_values() -> bool:
            if is_doubted:
                call = functools.partial(self._call, numbers=self._numbers())
                audit.check_plain_calls(call, trace, self.space)
            return audit.check_indices(trace, self.space)

        is_doubted = _once(of_the_function, (*self.marks.items(), trace.program.summary.digest))
        return {"is_doubted": is_doubted, "has_indices": self._once(of_its_values, trace, "values")}

    def _once(self, check: Callable[[], T], trace: Lifted, *topic: object) -> T:
        """For a check that depends on the data and the bounds too."""
        given = jax.tree.leaves((self.args, trace.scalars, self.space))
        values = [fingerprint(leaf) for leaf in given if _is_numeric(leaf)]
        kind = trace.program.summary.digest, jax.tree.structure(self.space)
        return _once(check, (*topic, *self.marks.items(), *kind, *values))

    def _numbers(self) -> dict[int, PyTree]:
        return {k: _as_data(*leaf) for k, leaf in enumerate(self._named) if _is_numeric(leaf[1])}

    def _call(
        self, values: list[Array], key: Array, generation: Array, numbers: dict[int, PyTree]
    ) -> PyTree:
        leaves = [numbers.get(*pair) for pair in enumerate(self._others)]
        args = jax.tree.unflatten(self._structure, leaves)
        return self.objective.call(self.space.structure.unflatten(values), key, generation, args)

    def _lift(self, rows: tuple[int, ...]) -> Lifted:
        numbers = self._numbers()
        with self.objective.explain_errors(self.args):
            return lift(self._call, _blank_inputs(self.space, rows), (numbers,))

    def _snapshot(self) -> Marks:
        return snapshot(fun=self.objective.fun, args=self._others)

    def _wide_arrays(self) -> dict[str, np.ndarray]:
        return wide_arrays(fun=self.objective.fun, args=self._others)


def trace_objective(
    objective: Objective, space: Space, args: tuple, widths: Iterable[int], check: bool = True
) -> Traced:
    """Trace an objective for asks of the given widths."""
    return Source(objective, space, args, widths).trace(check)


def named_args(args: tuple) -> dict[str, PyTree]:
    """The leaves by their paths, such as "args[0]['t']"."""
    return {f"args{jax.tree_util.keystr(p)}": leaf for p, leaf in jax.tree.leaves_with_path(args)}


def _once(check: Callable[[], T], key: tuple) -> T:
    """The verdict, unless it is known. A check that raises is made again."""
    known = _VERDICTS.get(hash(key), list)
    if not known:
        known.append(check())
    return known[0]


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _as_data(path: jax.tree_util.KeyPath, leaf: PyTree) -> PyTree:
    """With no value changed by more than the rounding of the float type."""
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"args{jax.tree_util.keystr(path)} has masked values, and JAX has no masks. Drop them "
            "or fill them in, or wrap fun in jaxde.on_host."
        )
    if checks.is_traced(leaf) or isinstance(leaf, float | complex):
        return leaf
    if isinstance(leaf, int):
        return leaf if abs(leaf) < 2 ** (8 * precision.float_type().itemsize - 1) else float(leaf)
    if isinstance(leaf, jax.Array) and not precision.is_double(leaf):
        return leaf
    return precision.without_wrapping(np.asarray(leaf))


def _blank_inputs(space: Space, rows: tuple[int, ...]) -> tuple:
    def blank() -> tuple:
        return space.values(jnp.zeros((*rows, space.dimension))), blank_keys(rows), jnp.int32(0)

    def shapes() -> tuple:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), jax.eval_shape(blank))

    leaves, structure = jax.tree.flatten(space)
    kinds = tuple((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
    key: tuple = structure, kinds, rows, precision.float_type()
    return _SHAPES.get(key, shapes)
