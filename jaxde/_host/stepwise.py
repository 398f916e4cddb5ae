"""Running a program that calls the host, from the caller's thread.

The loops and branches that hold such a call run in Python, and the stretches between the calls are
compiled. A plain loop of ask and tell would not do: the polish, the fresh estimate and the check on
resuming call the objective from loops of their own, and `vmap` may batch any of them. Nor would
JAX's callbacks, which come on another thread, lose exceptions, and keep a device waiting.
"""

import functools
import math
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
from jaxde._base.pytree import Record, index_leaves, static, where
from jaxde._base.types import NDArray, PyTree, T
from jaxde._objective.jaxprs import aval_of, variables_in

_SMALL = 256  # numbers; to copy more would cost more than it saves
_VIEWS = "slice", "reshape", "squeeze"

Leaves = Sequence[NDArray]
Step = Callable[..., Leaves]  # from flat arguments to flat results


class Packed(Record, Generic[T]):
    """A pytree with its small leaves in one vector for each type, which is quicker to pass."""

    vectors: dict[str, Array]
    others: list[Array]
    structure: PyTreeDef = static()
    # For each leaf its type, start and shape; None if it is the next of `others`.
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


class Stepwise(Generic[T]):
    """As `jax.jit`, but each `pure_callback` is a plain call. It is not for use under `jit`."""

    def __init__(self, fun: Callable[..., T]) -> None:
        self._fun = fun
        self._traces: dict[Hashable, tuple[_Program, PyTreeDef]] = {}

    def __call__(self, *args: object) -> T:
        return self.like(*args)(*args)

    def like(self, *args: object) -> Callable[..., T]:
        """The function for arguments of these types, which spares looking at them each time."""
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(jax.typeof, leaves))
        if key not in self._traces:
            jaxpr, shapes = jax.make_jaxpr(self._fun, return_shape=True)(*args)
            self._traces[key] = _Program(jaxpr), jax.tree.structure(shapes)
        program, results = self._traces[key]
        bind = functools.partial(_run_p.bind, program=program)
        run = bind if checks.is_traced(leaves) else program
        return lambda *args: results.unflatten(run(*jax.tree.leaves(args)))


class _Program:
    """A jaxpr, which runs as compiled stretches and the equations between them."""

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self._jaxpr = closed.jaxpr
        self._constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        self.vmap = functools.cache(lambda at: Stepwise(jax.vmap(core.jaxpr_as_fun(closed), at)))

    def __call__(self, *args: NDArray) -> Leaves:
        def read(atom: Atom) -> NDArray:
            if isinstance(atom, core.Literal):
                return np.array(atom.val, aval_of(atom).dtype)
            return values[atom]

        values = self._constants | dict(zip(self._jaxpr.invars, args, strict=True))
        for step, inputs, outputs in self._steps:
            values.update(zip(outputs, step(*map(read, inputs)), strict=True))
        return list(map(read, self._jaxpr.outvars))

    @functools.cached_property
    def _steps(self) -> list[tuple[Step, Sequence[Atom], Sequence[core.Var]]]:
        """Each with its inputs and outputs. They are made from the last, to know what is needed."""
        earlier, needed = list(self._jaxpr.eqns), set(variables_in(self._jaxpr.outvars))
        steps: list[tuple[Step, Sequence[Atom], Sequence[core.Var]]] = []
        while earlier:
            if _calls_host(eqn := earlier.pop()):
                step = _IN_PYTHON[eqn.primitive.name](**eqn.params)
                steps.append((step, eqn.invars, eqn.outvars))
            else:
                eqns = [eqn]
                while earlier and not _calls_host(earlier[-1]):
                    eqns.append(earlier.pop())
                stretch = _cut_stretch(self._jaxpr, earlier, eqns[::-1], needed)
                steps.append((_compile(stretch), stretch.invars, variables_in(stretch.outvars)))
            needed.update(variables_in(steps[-1][1]))
        return steps[::-1]


def _batch(_: object, args: Leaves, axes: Sequence[int | None], *, program: _Program) -> tuple:
    results = program.vmap(tuple(axes))(*args)
    return results, [0] * len(results)


# A primitive, so that `vmap` gets to batch the whole program before it runs.
_run_p = core.Primitive("stepwise")
_run_p.multiple_results = True
_run_p.def_impl(lambda *args, program: program(*args))
batching.fancy_primitive_batchers[_run_p] = _batch


def _calls_host(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    held = compat.jaxprs_in_params(eqn.params) if name in _IN_PYTHON else ()
    return name == "pure_callback" or any(_calls_host(e) for jaxpr in held for e in jaxpr.eqns)


def _cut_stretch(whole: core.Jaxpr, earlier: list, eqns: list, needed: set[core.Var]) -> core.Jaxpr:
    read = dict.fromkeys(variables_in(atom for eqn in eqns for atom in eqn.invars))
    # It cuts its own pieces from an array, which is cheaper than to be handed each.
    for eqn in reversed(earlier):
        if eqn.primitive.name in _VIEWS and eqn.outvars[0] in read:
            eqns = [eqn, *eqns]
            read |= dict.fromkeys(variables_in(eqn.invars))
    made = dict.fromkeys(variable for eqn in eqns for variable in eqn.outvars)
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
    return whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)


def _compile(jaxpr: core.Jaxpr) -> Step:
    def stretch(*args: NDArray) -> Leaves:
        results = map(jnp.asarray, jax.core.eval_jaxpr(jaxpr, [], *args))
        # A weak type that comes and goes would cost another compilation.
        return [a.astype(a.dtype) if jax.typeof(a).weak_type else a for a in results]

    return jax.jit(stretch, compiler_options=for_quick_compilation())


def _while(cond_nconsts: int, body_nconsts: int, **params: PyTree) -> Step:
    condition, body = _Program(params["cond_jaxpr"]), _Program(params["body_jaxpr"])
    first = cond_nconsts + body_nconsts

    def run(*args: NDArray) -> Leaves:
        carry: Leaves = args[first:]
        while (running := np.asarray(condition(*args[:cond_nconsts], *carry)[0])).any():
            new = body(*args[cond_nconsts:first], *carry)
            carry = new if running.all() else _where(running, list(new), list(carry))
        return carry

    return run


def _scan(jaxpr: core.ClosedJaxpr, length: int, reverse: bool, **params: object) -> Step:
    num_consts, num_carry = compat.scan_counts(params)
    body, first = _Program(jaxpr), num_consts + num_carry
    order = slice(None, None, -1 if reverse else 1)

    def run(*args: NDArray) -> Leaves:
        carry, rows = args[num_consts:first], []
        for index in range(length)[order]:
            results = body(*args[:num_consts], *carry, *_row(args[first:], index))
            carry = tuple(results[:num_carry])
            rows.append(results[num_carry:])
        return [*carry, *map(jnp.stack, zip(*rows[order], strict=True))]

    return run


def _cond(branches: Sequence[core.ClosedJaxpr], **_: object) -> Step:
    programs = [_Program(branch) for branch in branches]
    return lambda index, *args: programs[int(index)](*args)


_row, _where = jax.jit(index_leaves), jax.jit(where)
_IN_PYTHON: dict[str, Callable[..., Step]] = {
    "pure_callback": lambda callback, **_: callback,
    compat.JIT: lambda jaxpr, **_: _Program(jaxpr),
    "while": _while,
    "scan": _scan,
    "cond": _cond,
}
