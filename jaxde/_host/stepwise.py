"""Running a program that calls the host, from the caller's thread.

The loops and branches that hold such a call run in Python, and the stretches between the calls are
compiled. So no device waits for the host, and there is still only one loop to write.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Atom
from jax.extend import core
from jax.interpreters import batching
from jax.tree_util import PyTreeDef

from jaxde._base import checks, compat
from jaxde._base.compiling import for_quick_compilation
from jaxde._base.pytree import Record, static, where
from jaxde._base.types import NDArray, T
from jaxde._objective.jaxprs import aval_of, variables_in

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


Leaves = Sequence[NDArray]
Runner = Callable[..., Leaves]  # from flat arguments to flat results

_VIEWS = "slice", "reshape", "squeeze"

# A primitive, so that `vmap` gets to batch the whole program before it runs.
_run_p = core.Primitive("stepwise")
_run_p.multiple_results = True
_RUNNERS: weakref.WeakKeyDictionary[core.ClosedJaxpr, Runner] = weakref.WeakKeyDictionary()
_BATCHED: weakref.WeakKeyDictionary[core.ClosedJaxpr, dict] = weakref.WeakKeyDictionary()


class Stepwise(Generic[T]):
    """As `jax.jit`, but each `pure_callback` is a plain call. It is not for use under `jit`."""

    def __init__(self, fun: Callable[..., T]) -> None:
        self._fun = fun
        self._traces: dict[Hashable, tuple[core.ClosedJaxpr, PyTreeDef]] = {}

    def __call__(self, *args: object) -> T:
        return self.like(*args)(*args)

    def like(self, *args: object) -> Callable[..., T]:
        """The function for arguments of these types, which spares looking at them each time."""
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(jax.typeof, leaves))
        if key not in self._traces:
            program, shapes = jax.make_jaxpr(self._fun, return_shape=True)(*args)
            self._traces[key] = program, jax.tree.structure(shapes)
        program, results = self._traces[key]
        run = _run_p.bind if checks.is_traced(leaves) else _run
        return lambda *args: results.unflatten(run(*jax.tree.leaves(args), program=program))


def _run(*args: NDArray, program: core.ClosedJaxpr) -> Leaves:
    if program not in _RUNNERS:
        _RUNNERS[program] = _runner(program)
    return _RUNNERS[program](*args)


def _batch(
    _: object, args: Leaves, axes: Sequence[int | None], *, program: core.ClosedJaxpr
) -> tuple:
    known, key = _BATCHED.setdefault(program, {}), (tuple(axes), tuple(map(jax.typeof, args)))
    if key not in known:
        known[key] = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(program), tuple(axes)))(*args)
    results = _run_p.bind(*args, program=known[key])
    return results, [0] * len(results)


_run_p.def_impl(_run)
batching.fancy_primitive_batchers[_run_p] = _batch


def _calls_host(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name == "pure_callback":
        return True
    held = compat.jaxprs_in_params(eqn.params) if eqn.primitive.name in _IN_PYTHON else ()
    return any(_calls_host(inner) for jaxpr in held for inner in jaxpr.eqns)


def _runner(closed: core.ClosedJaxpr) -> Runner:
    jaxpr, constants = closed.jaxpr, closed.consts
    groups = [(on, list(eqns)) for on, eqns in itertools.groupby(jaxpr.eqns, _calls_host)]
    steps: list[tuple[Runner, Sequence[Atom], Sequence[core.Var]]] = []
    needed = dict.fromkeys(variables_in(jaxpr.outvars))
    views = {e.outvars[0]: e for e in jaxpr.eqns if e.primitive.name in _VIEWS}
    for on_host, eqns in reversed(groups):
        eqns = eqns if on_host else _with_views(eqns, views)
        read = dict.fromkeys(variables_in(atom for eqn in eqns for atom in eqn.invars))
        made = dict.fromkeys(variable for eqn in eqns for variable in eqn.outvars)
        if on_host:
            own = [(_IN_PYTHON[e.primitive.name](**e.params), e.invars, e.outvars) for e in eqns]
        else:
            inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
            stretch = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
            own = [(_compiled(stretch), inputs, outputs)]
        steps = own + steps
        needed |= dict.fromkeys(v for v in read if on_host or v not in made)

    def run(*args: NDArray) -> Leaves:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def read(atoms: Sequence[Atom]) -> Leaves:
            return [_array(atom) if type(atom) is core.Literal else values[atom] for atom in atoms]

        for step, inputs, outputs in steps:
            values.update(zip(outputs, step(*read(inputs)), strict=True))
        return read(jaxpr.outvars)

    return run


def _with_views(
    eqns: list[core.JaxprEqn], views: dict[core.Var, core.JaxprEqn]
) -> list[core.JaxprEqn]:
    """A stretch cuts its own pieces from an array, which is cheaper than to be handed each."""
    made, own = {variable for eqn in eqns for variable in eqn.outvars}, []

    def provide(eqn: core.JaxprEqn) -> None:
        for variable in variables_in(eqn.invars):
            if variable in views and variable not in made:
                made.add(variable)
                provide(views[variable])
        own.append(eqn)

    for eqn in eqns:
        provide(eqn)
    return own


def _array(literal: core.Literal) -> np.ndarray:
    return np.array(literal.val, aval_of(literal).dtype)


def _compiled(jaxpr: core.Jaxpr) -> Runner:
    def stretch(*args: NDArray) -> Leaves:
        # A weak type that comes and goes would cost another compilation.
        results = jax.core.eval_jaxpr(jaxpr, [], *args)
        return [
            a.astype(a.dtype) if jax.typeof(a).weak_type else a for a in map(jnp.asarray, results)
        ]

    return jax.jit(stretch, compiler_options=for_quick_compilation())


def _while(
    cond_jaxpr: core.ClosedJaxpr,
    body_jaxpr: core.ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
    **_: object,
) -> Runner:
    condition, body = _runner(cond_jaxpr), _runner(body_jaxpr)

    def run(*args: NDArray) -> Leaves:
        first = cond_nconsts + body_nconsts
        carry: Leaves = args[first:]
        while (running := np.asarray(condition(*args[:cond_nconsts], *carry)[0])).any():
            new = body(*args[cond_nconsts:first], *carry)
            carry = new if running.all() else _where(running, list(new), list(carry))
        return carry

    return run


def _scan(jaxpr: core.ClosedJaxpr, length: int, reverse: bool, **params: object) -> Runner:
    num_consts, num_carry = compat.scan_counts(params)
    body, first = _runner(jaxpr), num_consts + num_carry
    order = slice(None, None, -1 if reverse else 1)

    def run(*args: NDArray) -> Leaves:
        carry = args[num_consts:first]
        rows: list[Leaves] = []
        for index in range(length)[order]:
            results = body(*args[:num_consts], *carry, *_row(args[first:], index))
            carry = tuple(results[:num_carry])
            rows.append(results[num_carry:])
        return [*carry, *map(jnp.stack, zip(*rows[order], strict=True))]

    return run


def _cond(branches: Sequence[core.ClosedJaxpr], **_: object) -> Runner:
    runners = [_runner(branch) for branch in branches]
    return lambda index, *args: runners[int(index)](*args)


@jax.jit
def _row(arrays: tuple, index: int) -> Leaves:
    return [array[index] for array in arrays]


_where = jax.jit(where)
_IN_PYTHON: dict[str, Callable[..., Runner]] = {
    "pure_callback": lambda callback, **_: callback,
    compat.JIT: lambda jaxpr, **_: _runner(jaxpr),
    "while": _while,
    "scan": _scan,
    "cond": _cond,
}
