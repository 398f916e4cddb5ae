"""Running a program that calls the host, from the caller's thread.

The loops and branches that hold such a call run in Python, and the stretches between the calls are
compiled. A plain loop of ask and tell would not do: the polish, the fresh estimate and the check on
resuming call the objective from loops of their own, and `vmap` may batch any of them. Nor would
JAX's callbacks, which come on another thread, lose exceptions, and keep a device waiting.
"""

import functools
import inspect
import itertools
from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Atom
from jax.extend import core
from jax.interpreters import batching
from jax.tree_util import PyTreeDef

from jaxde._base import checks, compat
from jaxde._base.compiling import for_quick_compilation, for_same_bits
from jaxde._base.pytree import index_leaves, where
from jaxde._base.types import M, NDArray, PyTree, T
from jaxde._objective.jaxprs import aval_of, variables_in, work_of

_SMALL = 256  # numbers; to copy more would cost more than it saves
_TINY = 2**20  # operations of a step
_VIEWS = "slice", "reshape", "squeeze"

Leaves = Sequence[NDArray]
Values = dict[core.Var, NDArray]
Step = Callable[..., Leaves]  # from flat arguments to flat results


class Packing:
    """Arrays of known types as few: the small ones in one vector for each type."""

    def __init__(self, atoms: Sequence[Atom]) -> None:
        groups: dict[Hashable, list[int]] = {}
        avals = list(map(aval_of, atoms))
        for place, aval in enumerate(avals):
            is_small = aval.size <= _SMALL and isinstance(aval.dtype, np.dtype)  # and no key
            groups.setdefault(aval.dtype.name if is_small else place, []).append(place)
        self._groups = list(groups.values())
        self._firsts = [group[0] for group in self._groups]
        places: dict[int, tuple[int, slice | None, tuple[int, ...]]] = {}
        for number, group in enumerate(self._groups):
            ends = np.cumsum([0, *(avals[place].size for place in group)]).tolist()
            for place, span in zip(group, itertools.pairwise(ends), strict=True):
                places[place] = number, slice(*span) if len(group) > 1 else None, avals[place].shape
        self._places = [places[place] for place in range(len(avals))]

    def pack(self, arrays: Leaves) -> list[Array]:
        def join(group: list[int]) -> Array:
            own = [_strongly_typed(arrays[place]) for place in group]
            return jnp.concatenate([a.ravel() for a in own]) if len(own) > 1 else own[0]

        return list(map(join, self._groups))

    def unpack(self, packed: Leaves, count: int | None = None) -> list[NDArray]:
        places = self._places[:count]
        return [packed[k][span].reshape(shape) if span else packed[k] for k, span, shape in places]

    def read(self, packed: Leaves, count: int) -> list[NDArray]:
        """The first so many, as NumPy's views. The first groups have them all."""
        return self.unpack(list(map(np.asarray, packed[: bisect_left(self._firsts, count)])), count)


class Stepwise(Generic[T]):
    """As `jax.jit`, but each `pure_callback` is a plain call. It is not for use under `jit`."""

    def __init__(self, fun: Callable[..., T]) -> None:
        self._fun = fun
        self._traces: dict[Hashable, tuple[_Program, PyTreeDef]] = {}

    def __call__(self, *args: object) -> T:
        leaves, structure = jax.tree.flatten(args)
        key = structure, tuple(map(jax.typeof, leaves))
        if key not in self._traces:
            jaxpr, shapes = jax.make_jaxpr(self._fun, return_shape=True)(*args)
            self._traces[key] = _Program(jaxpr), jax.tree.structure(shapes)
        program, results = self._traces[key]
        bind = functools.partial(_run_p.bind, program=program)
        return results.unflatten((bind if checks.is_traced(leaves) else program)(*leaves))


class Ahead(NamedTuple):
    """A packed state, and the operands of the next call from Python if they are known."""

    packed: list[Array]
    operands: Leaves = ()


class Stepper(Generic[T, M]):
    """`step(state)`, which gives the next state and a report, on what `pack` makes of a state.

    If the step calls Python once, what follows that call is one program with what precedes the
    next. So it takes one call into JAX, whose price goes by the number of arrays. If the callee
    `reads` its operands, they come as NumPy's views of those arrays.
    """

    def __init__(self, step: Callable[[T], tuple[T, M]], state: T, reads: bool) -> None:
        closed, (_, report) = jax.make_jaxpr(step, return_shape=True)(state)
        self._state: PyTreeDef = jax.tree.structure(state)
        self._report: PyTreeDef = jax.tree.structure(report)
        self._closed, self._program, self._reads = closed, _Program(closed), reads
        calls = [eqn.primitive.name for eqn in closed.eqns if _calls_host(eqn)]
        self._looks_ahead = calls == ["pure_callback"] and not checks.is_traced(closed.consts)
        self._reported = closed.jaxpr.outvars[(count := len(closed.in_avals)) :]
        self._shown: list[Atom] = []
        self._kept: list[core.Var] = []  # during the call
        if self._looks_ahead:
            first, self._call, last = self._program.steps
            self._kept = [variable for variable in first.outputs if variable in last.inputs]
            self._shown = [*self._call.inputs, *self._reported] * reads
        packing = self._packing = Packing([*self._shown, *self._kept, *closed.jaxpr.invars])
        self._pack = _jit(lambda state: packing.pack(_blank([*self._shown, *self._kept]) + state))
        self._unpack = _jit(lambda packed: packing.unpack(packed)[-count:])
        own = work_of(eqn for eqn in closed.eqns if not _calls_host(eqn))
        turn = _jit(self._finish_and_begin, level=None if reads or own.operations > _TINY else 0)
        self._turn = turn if self._looks_ahead else Stepwise(self._whole)
        self._no = jax.device_put(np.False_)

    def pack(self, state: T) -> Ahead:
        packed = self._pack(jax.tree.leaves(state))
        if not self._looks_ahead:
            return Ahead(packed)
        return self._advance(packed, _blank(self._call.outputs), np.True_)[0]

    def unpack(self, ahead: Ahead) -> T:
        return self._state.unflatten(self._unpack(ahead.packed))

    def __call__(self, ahead: Ahead) -> tuple[Ahead, M]:
        if self._looks_ahead:
            return self._advance(ahead.packed, list(self._call.run(*ahead.operands)), self._no)
        packed, report = self._turn(ahead.packed)
        return Ahead(packed), self._report.unflatten(report)

    def _advance(self, packed: Leaves, answers: Leaves, is_first: object) -> tuple[Ahead, M]:
        (after, shown), count = self._turn(packed, answers, is_first), len(self._call.inputs)
        if self._reads:
            shown = self._packing.read(after, len(self._shown))
        return Ahead(after, shown[:count]), self._report.unflatten(shown[count:])

    def _whole(self, packed: Leaves) -> tuple[list[Array], list[Array]]:
        results = core.jaxpr_as_fun(self._closed)(*self._packing.unpack(packed))
        return self._packing.pack(results), results[self._state.num_leaves :]

    def _finish_and_begin(self, packed: Leaves, answers: Leaves, is_first: Array) -> tuple:
        program, count = self._program, self._state.num_leaves
        arrays, (first, call, last) = self._packing.unpack(packed), program.steps
        kept, state = arrays[len(self._shown) : -count], arrays[-count:]

        def finish() -> list[NDArray]:
            values = program.bind(state)
            values.update(zip([*self._kept, *call.outputs], [*kept, *answers], strict=True))
            return program.results(last.apply(values, is_inline=True))

        results = jax.lax.cond(is_first, lambda: state + _blank(self._reported), finish)
        values = first.apply(program.bind(results[:count]), is_inline=True)
        shown, kept = _read(values, call.inputs) + results[count:], _read(values, self._kept)
        after = self._packing.pack(shown * self._reads + kept + results[:count])
        return after, [] if self._reads else shown


def _blank(atoms: Sequence[Atom]) -> list[NDArray]:
    """NumPy needs no compilation, but has no keys."""
    avals = map(aval_of, atoms)
    return [(np if isinstance(a.dtype, np.dtype) else jnp).zeros(a.shape, a.dtype) for a in avals]


def _strongly_typed(array: NDArray) -> Array:
    """A weak type that comes and goes would cost another compilation."""
    array = jnp.asarray(array)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


class _Part(NamedTuple):
    """A compiled stretch of a program, or an equation that holds a call of the host."""

    run: Step
    inputs: Sequence[Atom]
    outputs: Sequence[core.Var]

    def apply(self, values: Values, is_inline: bool = False) -> Values:
        run = inspect.unwrap(self.run) if is_inline else self.run
        values.update(zip(self.outputs, run(*_read(values, self.inputs)), strict=True))
        return values


def _read(values: Values, atoms: Sequence[Atom]) -> list[NDArray]:
    return [
        np.array(a.val, aval_of(a).dtype) if isinstance(a, core.Literal) else values[a]
        for a in atoms
    ]


class _Program:
    """A jaxpr, which runs as compiled stretches and the equations between them."""

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self._jaxpr = closed.jaxpr
        self._constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        self.vmap = functools.cache(lambda at: Stepwise(jax.vmap(core.jaxpr_as_fun(closed), at)))

    def __call__(self, *args: NDArray) -> Leaves:
        values = self.bind(args)
        for step in self.steps:
            step.apply(values)
        return self.results(values)

    def bind(self, args: Leaves) -> Values:
        return self._constants | dict(zip(self._jaxpr.invars, args, strict=True))

    def results(self, values: Values) -> list[NDArray]:
        return _read(values, self._jaxpr.outvars)

    @functools.cached_property
    def steps(self) -> list[_Part]:
        """They are made from the last, to know what is needed."""
        earlier, needed = list(self._jaxpr.eqns), set(variables_in(self._jaxpr.outvars))
        steps: list[_Part] = []
        while earlier:
            if _calls_host(eqn := earlier.pop()):
                step = _IN_PYTHON[eqn.primitive.name](**eqn.params)
                steps.append(_Part(step, eqn.invars, eqn.outvars))
            else:
                eqns = [eqn]
                while earlier and not _calls_host(earlier[-1]):
                    eqns.append(earlier.pop())
                stretch = _cut_stretch(self._jaxpr, earlier, eqns[::-1], needed)
                steps.append(
                    _Part(_compile(stretch), stretch.invars, variables_in(stretch.outvars))
                )
            needed.update(variables_in(steps[-1].inputs))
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
        return list(map(_strongly_typed, jax.core.eval_jaxpr(jaxpr, [], *args)))

    return _jit(stretch)


def _jit(fun: Callable, level: int | None = None) -> jax.stages.Wrapped:
    return jax.jit(fun, compiler_options=for_quick_compilation(level) | for_same_bits())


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
