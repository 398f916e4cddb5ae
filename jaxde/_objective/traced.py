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
from jaxde._base.pytree import Forwarded, index_leaves, static
from jaxde._base.types import PyTree, T
from jaxde._objective import audit, jaxprs, reach, rounding
from jaxde._objective.program import Lifted, LRUCache, Program, lift
from jaxde._objective.wrappers import Objective, pad_rows
from jaxde._space import Space

_VERDICTS: LRUCache[PyTree] = LRUCache(1024)  # a check that raises leaves none, and is made again


class InFloat64:
    """Marks a function that needs float64, and so does any objective that calls it."""


def calls_for_float64(fun: object) -> bool:
    return any(isinstance(one, InFloat64) for one in reach.reachable_objects(fun=fun).values())


class Traced(Objective):
    """An objective that needs no `args`. Its `fun` is a tuple of traces."""

    rows: tuple[int, ...] = static(default=())  # the points that each batched trace takes, rising
    is_doubted: bool = static(default=False)  # its answer is checked by a plain call too
    program = Forwarded[Program]("widest")

    @property
    def widest(self) -> Lifted:
        return cast(tuple, self.fun)[-1]

    @property
    def narrow_floats(self) -> tuple[np.dtype, ...]:
        eqns = jaxprs.walk(self.program.jaxpr.eqns)
        used = {getattr(v.aval, "dtype", None) for eqn in eqns for v in eqn.outvars}
        return tuple(kind for kind in map(np.dtype, (jnp.float16, jnp.bfloat16)) if kind in used)

    def call(self, values: list[Array], key: Array, generation: Array, args: tuple) -> PyTree:
        if not self.batched:
            return self.widest(values, key, generation)
        place = np.searchsorted(self.rows, len(key))
        trace, rows = cast(tuple, self.fun)[place], pad_rows((values, key), self.rows[place])
        return index_leaves(trace(*rows, generation), slice(len(key)))

    def points(self, space: Space, values: list[Array]) -> list[Array]:
        return values  # the traces arrange them


class Source:
    """An objective as the user wrote it, with its space and `args`. Its traces are checked here.

    Each check is made once, and again only if something that it depends on has changed.
    """

    def __init__(self, objective: Objective, space: Space, args: tuple, widths: Iterable[int]):
        if space.options:
            raise TypeError(
                "a Choice of names or other objects cannot be traced by JAX. Wrap fun in "
                "jaxde.on_host(fun), or use an Integer as an index, with jax.lax.switch."
            )
        self.objective, self.space, self.args = objective, space, args
        pieces = sorted({size for width in widths for size in objective.pieces(width)})
        self._rows = tuple(pieces) if objective.batched else ()
        self._named, self._structure = jax.tree.flatten_with_path(args)
        self._others = [None if _is_numeric(leaf) else leaf for _, leaf in self._named]
        self._snapshot = functools.partial(reach.snapshot, fun=objective.fun, args=self._others)
        self._marks = self._snapshot()

    def trace(self, check: bool = True) -> Traced:
        """For asks of all the widths. One that is not what the function does is refused."""
        if check:
            audit.forget_conversions(list(self._wide_arrays().values()))
        marks, drawn, rows = self._marks, reach.global_generators(), self._rows

        def doubt() -> bool:
            audit.check_purity(widest, self._lift, self._snapshot, (marks, drawn))
            return audit.may_differ(widest, marks)

        with audit.as_of_today(marks):
            widest = self._lift(rows[-1:])
            is_doubted = check and _VERDICTS.get(hash((*marks.items(), widest.program)), doubt)
            narrower = [self._lift((size,)) for size in rows[:-1]]
        traced = Traced(**vars(self.objective), rows=rows, is_doubted=is_doubted)
        traced = traced.replace(fun=(*narrower, widest), chunk=rows[-1] if rows else traced.chunk)
        if check:
            self.check_values(traced)
        return traced

    def check_values(self, objective: Traced, x: np.ndarray | None = None) -> None:
        """Refuse a trace that is not the function: over the box, or else at these coordinates."""

        def check(trace: Lifted, space: Space) -> None:
            if objective.is_doubted:
                call = functools.partial(self._call, numbers=self._numbers())
                with audit.as_of_today(self._marks):
                    audit.check_plain_calls(call, trace, space, x)
            audit.check_indices(trace, space, x)

        self.check_once(check, objective.widest, reach.digest(x))

    def loss_in(self, single: Lifted, is_optional: bool) -> str | None:
        """What a trace in float32 has lost. See `rounding.find_loss`."""

        def find(single: Lifted, space: Space) -> str | None:
            read = {k: a for k, a in self._wide_arrays().items() if rounding.has_copy(single, a)}
            data = named_args(self.args) | read
            retrace = lambda: self.trace(check=False).widest  # noqa: E731
            return rounding.find_loss(single, retrace, space, data, is_optional)

        return self.check_once(find, single, is_optional)

    def check_once(self, check: Callable[[Lifted, Space], T], trace: Lifted, *topic: object) -> T:
        """`check(trace, space)`, or its verdict on the same function, data and bounds."""
        key = check.__code__, topic, trace.program, reach.fingerprint(trace.scalars), self._digest
        return _VERDICTS.get(hash(key), lambda: check(trace, self.space))

    @functools.cached_property
    def _digest(self) -> int:
        numbers = filter(_is_numeric, jax.tree.leaves((self.args, self.space)))
        marks = *self._marks.items(), *map(reach.fingerprint, numbers)
        return hash((jax.tree.structure(self.space), marks))

    def _numbers(self) -> dict[int, PyTree]:
        return {k: _as_data(*leaf) for k, leaf in enumerate(self._named) if _is_numeric(leaf[1])}

    def _call(self, values: list[Array], key: Array, generation: Array, numbers: dict) -> PyTree:
        leaves = [numbers.get(*pair) for pair in enumerate(self._others)]
        args = jax.tree.unflatten(self._structure, leaves)
        return self.objective.call(self.space.structure.unflatten(values), key, generation, args)

    def _lift(self, rows: tuple[int, ...]) -> Lifted:
        numbers, blank = self._numbers(), _blank_inputs.eval_shape(self.space, rows)
        inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), blank)
        with self.objective.explain_errors(self.args):
            return lift(self._call, inputs, (numbers,))

    def _wide_arrays(self) -> dict[str, np.ndarray]:
        """The NumPy arrays of 64-bit numbers that it can reach, each once."""
        found = reach.reachable_objects(fun=self.objective.fun, args=self._others).items()
        arrays = {id(a): (path, a) for path, a in found if type(a) is np.ndarray and a.ndim}
        return {path: a for path, a in arrays.values() if a.dtype in precision.WIDE}


def trace_objective(
    objective: Objective, space: Space, args: tuple, widths: Iterable[int], check: bool = True
) -> Traced:
    return Source(objective, space, args, widths).trace(check)


def named_args(args: tuple) -> dict[str, PyTree]:
    """The leaves by their paths, such as "args[0]['t']"."""
    return {f"args{jax.tree_util.keystr(p)}": leaf for p, leaf in jax.tree.leaves_with_path(args)}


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
    if isinstance(leaf, int):
        return leaf if abs(leaf) < 2 ** (8 * precision.float_type().itemsize - 1) else float(leaf)
    is_narrow = isinstance(leaf, jax.Array) and not precision.is_double(leaf)
    if is_narrow or checks.is_traced(leaf) or isinstance(leaf, float | complex):
        return leaf
    return precision.without_wrapping(np.asarray(leaf))


@functools.partial(jax.jit, static_argnums=1)  # for the cache of its shapes
def _blank_inputs(space: Space, rows: tuple[int, ...]) -> tuple:
    return space.values(jnp.zeros((*rows, space.dimension))), blank_keys(rows), jnp.int32(0)
