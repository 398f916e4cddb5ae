"""A trace as a program and its numbers. Equal programs share one compilation."""

import dataclasses
import enum
import functools
import hashlib
import operator
import types
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, Self

import jax
import numpy as np
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxde._base import checks, compat, precision
from jaxde._base.pytree import Settings, static
from jaxde._base.types import NDArray, PyTree, T
from jaxde._base.vectorized import has_short_sums
from jaxde._objective import jaxprs, reach

_MOST_SCALARS = 256  # each is a little more to compile, so the rest stay in the program
_PLAIN = bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic
# Rules of derivatives are new objects in every trace, and do not bear on values.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class LRUCache(Generic[T]):
    """A cache that keeps the values that were used last. Threads may share it."""

    def __init__(self, most: int) -> None:
        self._slot_for: Callable[[Hashable], list] = functools.lru_cache(most)(lambda _: [])

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value for the key, which is made if there is none."""
        if not (slot := self._slot_for(key)):
            slot.append(make())
        return slot[0]


class Summary(NamedTuple):
    """What a jaxpr computes."""

    digest: str  # of its operations and shapes; the same in another process
    opaque: tuple  # the settings of operations that have no such words, such as callbacks
    primitives: frozenset[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr whose constants come from outside: first the arrays, then the scalars."""

    jaxpr: Jaxpr
    outputs: jax.tree_util.PyTreeDef  # of what the function returned
    summary: Summary

    @functools.cached_property
    def for_a_cpu(self) -> Jaxpr:
        return self.jaxpr.replace(eqns=list(map(jaxprs.with_short_sum, self.jaxpr.eqns)))

    @property
    def calls_back(self) -> bool:
        """Whether a run of it calls Python, which may notice."""
        return bool(self.jaxpr.effects) or any("callback" in p for p in self.summary.primitives)

    @property
    def has_collectives(self) -> bool:
        """Whether it reads along a named axis of the caller's, as `pmean` in a `shard_map` does."""
        return any(type(effect).__name__ == "NamedAxisEffect" for effect in self.jaxpr.effects)

    @property
    def draws(self) -> bool:
        return not {"random_bits", "random_gamma"}.isdisjoint(self.summary.primitives)

    @property
    def uses_lapack(self) -> bool:
        return not jaxprs.LAPACK.isdisjoint(self.summary.primitives)

    def __hash__(self) -> int:
        return hash(self.summary.digest)

    def __eq__(self, other: PyTree) -> bool:
        is_fit = isinstance(other, Program) and self.outputs == other.outputs
        return is_fit and _is_alike(self.summary, other.summary)


class Lifted(Settings):
    """A traced function as a pytree. The numbers that it read are the leaves."""

    program: Program = static()
    arrays: list[NDArray]
    scalars: NDArray  # those of JAX's float type, as one vector

    @property
    def variables(self) -> list[Var]:
        """Those of the constants and the inputs. Newer versions of JAX have all among `invars`."""
        return [*self.program.jaxpr.constvars, *self.program.jaxpr.invars]

    @property
    def inputs(self) -> list[Var]:
        return self.variables[len(self.arrays) + len(self.scalars) :]

    def __call__(self, *inputs: object, is_tuned: bool = True) -> PyTree:
        """Unless it `is_tuned` for the device, with the very operations that the function has."""
        jaxpr = self.program.for_a_cpu if is_tuned and has_short_sums() else self.program.jaxpr
        outs = jax.core.eval_jaxpr(jaxpr, [*self.arrays, *self.scalars], *jax.tree.leaves(inputs))
        return self.program.outputs.unflatten(outs)

    def replace_equations(self, eqns: list, outvars: list[Var] | None = None) -> Self:
        """With other equations, and perhaps a list of other outputs."""
        jaxpr, outputs = self.program.jaxpr.replace(eqns=eqns), self.program.outputs
        if outvars is not None:
            jaxpr, outputs = jaxpr.replace(outvars=outvars), jax.tree.structure([0] * len(outvars))
        return self.replace(program=Program(jaxpr, outputs, _summarize(jaxpr)))


def lift(fun: Callable[..., object], inputs: tuple, bound: tuple = ()) -> Lifted:
    """Trace `fun(*inputs, *bound)`. The result takes the inputs, and holds the rest."""
    # A new lambda, since JAX would answer for a function that it knows from its cache.
    trace = jax.make_jaxpr(lambda *a: fun(*a), axis_env=compat.key_axes(), return_shape=True)
    closed, outputs = trace(*inputs, *bound)
    closed = jaxprs.with_gathers(closed)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(inputs))
    given = zip(jaxpr.invars[count:], jax.tree.leaves(bound), strict=True)
    arrays, scalars, eqns = {id(v): (v, a) for v, a in given}, dict[Var, float](), list[JaxprEqn]()
    flat = jaxpr.replace(outvars=_inline(closed, jaxpr.invars, eqns, arrays, scalars), eqns=eqns)
    flat = flat.replace(constvars=[*dict(arrays.values()), *scalars], invars=jaxpr.invars[:count])
    own = [_hold(array, variable.aval.dtype) for variable, array in arrays.values()]
    program = Program(flat, jax.tree.structure(outputs), _summarize(flat))
    return Lifted(program, own, np.array(list(scalars.values()), precision.float_type()))


def _hold(array: PyTree, dtype: np.dtype) -> NDArray:
    """In the type that the trace has for it, whether x64 is on or off later."""
    if checks.is_traced(array) and jax.typeof(array).weak_type:  # it may hide a Python number
        return jax.lax.convert_element_type(array, dtype)
    # A copy: for as long as JAX's conversion of a NumPy array lives, JAX takes it for that array.
    return np.array(array, dtype) if compat.is_numpy(array) else array


def _inline(closed: ClosedJaxpr, inputs: list, eqns: list, arrays: dict, scalars: dict) -> list:
    """Add a jaxpr to `eqns`, with variables in the place of its constants, and return its outputs.

    `arrays` gets each variable with its array, by the array's id; `scalars` each with its value.
    """
    new = dict(zip(closed.jaxpr.invars, inputs, strict=True))
    for variable, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        new[variable], _ = arrays.setdefault(id(value), (Var(variable.aval), value))

    def read(atom: Atom, may_lift: bool = True) -> Atom:
        atom = atom if isinstance(atom, Literal) else new[atom]
        if not (may_lift and isinstance(atom, Literal)) or len(scalars) == _MOST_SCALARS:
            return atom
        if (aval := jaxprs.aval_of(atom)).shape or aval.dtype != precision.float_type():
            return atom
        scalars[variable := Var(aval)] = atom.val
        return variable

    for eqn in closed.eqns:
        name, body = eqn.primitive.name, eqn.params.get("jaxpr")
        if name == compat.JIT and (len(closed.eqns) == 1 or _holds_arrays(body)):
            outvars = _inline(body, [read(a, False) for a in eqn.invars], eqns, arrays, scalars)
        else:
            # XLA turns a known power into products, which are far faster.
            invars = [read(a, (name, k) != ("pow", 1)) for k, a in enumerate(eqn.invars)]
            outvars = [Var(variable.aval) for variable in eqn.outvars]
            eqns.append(eqn.replace(invars=invars, outvars=outvars))
        new.update(zip(eqn.outvars, outvars, strict=True))
    return list(map(read, closed.jaxpr.outvars))


_COMPILED: LRUCache[jax.stages.Wrapped] = LRUCache(32)


def call_jitted(fun: Callable[..., T], *inputs: object, **options: int) -> T:
    """`jax.jit(fun)(*inputs)` for a function that reads nothing else, from a bounded cache."""
    jit = functools.partial(jax.jit, functools.partial(fun), compiler_options=options)
    return _COMPILED.get((fun, jax.tree.structure(inputs)), jit)(*inputs)


def run_compiled(fun: Callable[..., T], *inputs: object) -> T:
    """`jax.jit(fun)(*inputs)`, with the compilation shared by all functions of equal trace."""
    return call_jitted(operator.call, lift(fun, inputs), *inputs)


@jaxprs.cache_weakly
def _holds_arrays(closed: ClosedJaxpr) -> bool:
    calls = (eqn.params["jaxpr"] for eqn in closed.eqns if eqn.primitive.name == compat.JIT)
    return bool(closed.consts) or any(map(_holds_arrays, calls))


@jaxprs.cache_weakly
def _summarize(jaxpr: Jaxpr) -> Summary:
    """Checkpoints hold the digest, so its text must stay as it is."""
    opaque: list[object] = []
    primitives: set[str] = set()
    numbers: dict[Var, int] = {}

    def atom(one: Atom) -> str:
        if isinstance(one, Literal):
            return f"{one.aval}={np.asarray(one.val).tolist()}"
        if one in numbers:
            return str(numbers[one])
        numbers[one] = len(numbers)
        return str(one.aval)

    def words(value: object) -> str:
        if value is None or isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(words, value))})"
        if isinstance(value, ClosedJaxpr | Jaxpr):  # one class in newer versions of JAX
            inner = _summarize(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
            opaque.extend(inner.opaque)
            primitives.update(inner.primitives)
            return inner.digest + (words(value.consts) if isinstance(value, ClosedJaxpr) else "")
        if hasattr(value, "__array__") and not checks.is_traced(value):
            return reach.digest(value)
        opaque.append(value)
        return "?"

    lines = [" ".join(map(atom, [*jaxpr.constvars, *jaxpr.invars]))]
    for eqn in jaxpr.eqns:
        primitives.add(name := eqn.primitive.name)
        params = {k: v for k, v in sorted(eqn.params.items()) if k != "name"}
        kept = compat.jaxprs_in_params(params) if name in _WITH_RULES else params.items()
        lines.append(" ".join([name, words(list(kept)), *map(atom, [*eqn.invars, *eqn.outvars])]))
    lines.append(" ".join(map(atom, jaxpr.outvars)))
    digest = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:24]
    return Summary(digest, tuple(opaque), frozenset(primitives))


def _is_alike(one: object, other: object, depth: int = 17) -> bool:
    """Whether they are equal. Callbacks are if they have equal code, on equal values or objects."""
    if one is other or type(one) is not type(other) or depth == 0:
        return one is other
    try:
        if (parts := _parts(one)) is None:
            return hash(one) == hash(other) and bool(one == other)
        return all(_is_alike(a, b, depth - 1) for a, b in zip(parts, _parts(other), strict=True))
    except (TypeError, ValueError):  # no hash, unequal lengths, or a cell that is not yet assigned
        return False


def _parts(value: object) -> PyTree:
    """What a tuple, a function or one of JAX's holders of a function is made of."""
    if isinstance(value, functools.partial):
        return value.func, value.args, _as_tuple(value.keywords)
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        # A library's lists hold arguments, and a user's results.
        if reach.is_installed(value.__code__.co_filename):
            cells = list(map(_as_tuple, cells))
        defaults = value.__defaults__, _as_tuple(value.__kwdefaults__)
        return value.__code__, id(value.__globals__), *defaults, *cells
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return value if isinstance(value, tuple) else None


def _as_tuple(value: object) -> object:
    if isinstance(value, dict):
        return tuple(value.items())
    return tuple(value) if isinstance(value, list) else value
