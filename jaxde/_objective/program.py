"""A trace as a program and its numbers. Equal programs share one compilation."""

import collections
import dataclasses
import enum
import functools
import hashlib
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from jaxde._base import checks, compat
from jaxde._base.pytree import Settings, static
from jaxde._base.types import NDArray, PyTree, T
from jaxde._base.vectorized import has_short_sums
from jaxde._objective.jaxprs import LAPACK, aval_of, walk
from jaxde._objective.reach import digest, is_installed
from jaxde._objective.rewrites import with_gathers, with_short_sums

_MOST_SCALARS = 256  # each is a little more to compile, so the rest stay in the program
_PLAIN = bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic
# Rules of derivatives are new objects in every trace, and do not bear on values.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class LRUCache(Generic[T]):
    """A cache that keeps the values that were used last. Threads may share it."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._values: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value for the key, which is made if there is none."""
        with self._lock:
            value = self._values.pop(key, None)
            self._values[key] = value = make() if value is None else value
            if len(self._values) > self._most:
                self._values.popitem(last=False)
            return value


@dataclasses.dataclass(frozen=True)
class Summary:
    """What a jaxpr computes.

    Attributes:
        digest: Of its operations and shapes. It is the same in another process.
        opaque: The settings of operations that have no such words, such as callbacks.
        primitives: The names of the operations.
    """

    digest: str
    opaque: tuple
    primitives: frozenset[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr whose constants come from outside: first the arrays, then the scalars.

    Attributes:
        outputs: The structure of what the function returned.
    """

    jaxpr: Jaxpr
    outputs: PyTreeDef
    summary: Summary

    @property
    def tuned(self) -> Jaxpr:
        """The jaxpr to run on the device in use."""
        return self._for_a_cpu if has_short_sums() else self.jaxpr

    @functools.cached_property
    def _for_a_cpu(self) -> Jaxpr:
        return with_short_sums(self.jaxpr)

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

    @functools.cached_property
    def narrow_floats(self) -> tuple[np.dtype, ...]:
        """The types of fewer than 32 bits that it computes in."""
        used = {getattr(v.aval, "dtype", None) for e in walk(self.jaxpr.eqns) for v in e.outvars}
        return tuple(kind for kind in map(np.dtype, (jnp.float16, jnp.bfloat16)) if kind in used)

    @property
    def uses_lapack(self) -> bool:
        return not LAPACK.isdisjoint(self.summary.primitives)

    def __hash__(self) -> int:
        return hash(self.summary.digest)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Program)
            and (self.summary.digest, self.outputs) == (other.summary.digest, other.outputs)
            and _alike(self.summary.opaque, other.summary.opaque)
        )


class Lifted(Settings):
    """A traced function as a pytree. The numbers that it read are the leaves.

    Attributes:
        scalars: Those of JAX's float type, as one vector.
    """

    program: Program = static()
    arrays: list[NDArray]
    scalars: NDArray

    @property
    def variables(self) -> list[Var]:
        """Those of the constants and the inputs. Newer versions of JAX have all among `invars`."""
        return [*self.program.jaxpr.constvars, *self.program.jaxpr.invars]

    @property
    def inputs(self) -> list[Var]:
        return self.variables[len(self.arrays) + len(self.scalars) :]

    def __call__(self, *inputs: object, is_tuned: bool = True) -> PyTree:
        """Unless it `is_tuned` for the device, with the very operations that the function has."""
        jaxpr = self.program.tuned if is_tuned else self.program.jaxpr
        outputs = jax.core.eval_jaxpr(
            jaxpr, [*self.arrays, *self.scalars], *jax.tree.leaves(inputs)
        )
        return self.program.outputs.unflatten(outputs)

    def replace_equations(self, eqns: list, outvars: list[Var] | None = None) -> "Lifted":
        """With other equations, and perhaps a list of other outputs."""
        jaxpr, outputs = self.program.jaxpr.replace(eqns=eqns), self.program.outputs
        if outvars is not None:
            jaxpr, outputs = jaxpr.replace(outvars=outvars), jax.tree.structure([0] * len(outvars))
        return self.replace(program=Program(jaxpr, outputs, _summary(jaxpr)))


def lift(fun: Callable[..., object], inputs: tuple, bound: tuple = ()) -> Lifted:
    """Trace `fun(*inputs, *bound)`. The result takes the inputs, and holds the rest."""
    # A new lambda, since JAX would answer for a function that it knows from its cache.
    trace = jax.make_jaxpr(lambda *a: fun(*a), axis_env=compat.key_axes(), return_shape=True)
    closed, outputs = trace(*inputs, *bound)
    closed = with_gathers(closed)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(inputs))
    lifter = _Lifter()
    lifter.arrays.update(zip(jaxpr.invars[count:], jax.tree.leaves(bound), strict=True))
    outvars = lifter.inline(closed, jaxpr.invars)
    flat = jaxpr.replace(
        constvars=[*lifter.arrays, *lifter.scalars],
        invars=jaxpr.invars[:count],
        outvars=outvars,
        eqns=lifter.eqns,
    )
    scalars = np.array(list(lifter.scalars.values()), jnp.result_type(float))
    program = Program(flat, jax.tree.structure(outputs), _summary(flat))
    return Lifted(program, [_own(*pair) for pair in lifter.arrays.items()], scalars)


def _own(variable: Var, value: NDArray) -> NDArray:
    """For as long as JAX's conversion of a NumPy array lives, JAX takes it for that array."""
    return np.array(value, aval_of(variable).dtype) if compat.is_numpy(value) else value


_COMPILED: LRUCache[jax.stages.Wrapped] = LRUCache(16)


def run_compiled(fun: Callable[..., T], *inputs: object) -> T:
    """`jax.jit(fun)(*inputs)`, with the compilation shared by all functions of equal trace."""
    traced = lift(fun, inputs)
    return _COMPILED.get(traced.program, lambda: jax.jit(lambda f, a: f(*a)))(traced, inputs)


def call_jitted(fun: Callable[..., T], *inputs: object) -> T:
    """`jax.jit(fun)(*inputs)` for a function that reads nothing else, from a bounded cache."""
    key = fun, jax.tree.structure(inputs)
    return _COMPILED.get(key, lambda: jax.jit(functools.partial(fun)))(*inputs)


class _Lifter:
    """Copies equations, with variables in the place of their constants."""

    def __init__(self) -> None:
        self.eqns: list[JaxprEqn] = []
        self.arrays: dict[Var, NDArray] = {}
        self.scalars: dict[Var, float] = {}
        self._places: dict[int, Var] = {}
        self._dtype = jnp.result_type(float)

    def inline(self, closed: ClosedJaxpr, inputs: Sequence[Atom]) -> Sequence[Atom]:
        """Add the equations of a jaxpr, and return its outputs."""
        jaxpr = closed.jaxpr
        new = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            new[variable] = place = self._places.setdefault(id(value), Var(variable.aval))
            self.arrays[place] = value

        def read(atom: Atom, may_lift: bool = True) -> Atom:
            atom = atom if isinstance(atom, Literal) else new[atom]
            return self._lifted(atom) if may_lift and isinstance(atom, Literal) else atom

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            if name == compat.JIT and (len(jaxpr.eqns) == 1 or _holds_arrays(eqn.params["jaxpr"])):
                outputs = self.inline(eqn.params["jaxpr"], [read(a, False) for a in eqn.invars])
            else:
                # XLA turns a known power into products, which are far faster.
                atoms = [read(a, (name, k) != ("pow", 1)) for k, a in enumerate(eqn.invars)]
                outputs = [Var(variable.aval) for variable in eqn.outvars]
                self.eqns.append(eqn.replace(invars=atoms, outvars=outputs))
            new.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _lifted(self, literal: Literal) -> Atom:
        aval = aval_of(literal)
        if aval.shape or aval.dtype != self._dtype or len(self.scalars) == _MOST_SCALARS:
            return literal
        self.scalars[variable := Var(aval)] = literal.val
        return variable


_HOLDING: weakref.WeakKeyDictionary[ClosedJaxpr, bool] = weakref.WeakKeyDictionary()
_SUMMARIES: weakref.WeakKeyDictionary[Jaxpr, Summary] = weakref.WeakKeyDictionary()


def _holds_arrays(closed: ClosedJaxpr) -> bool:
    if closed not in _HOLDING:
        calls = (eqn.params["jaxpr"] for eqn in closed.eqns if eqn.primitive.name == compat.JIT)
        _HOLDING[closed] = bool(closed.consts) or any(map(_holds_arrays, calls))
    return _HOLDING[closed]


def _summary(jaxpr: Jaxpr) -> Summary:
    if (known := _SUMMARIES.get(jaxpr)) is not None:
        return known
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
            inner = _summary(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
            opaque.extend(inner.opaque)
            primitives.update(inner.primitives)
            return inner.digest + (words(value.consts) if isinstance(value, ClosedJaxpr) else "")
        if hasattr(value, "__array__") and not checks.is_traced(value):
            return digest(value)
        opaque.append(value)
        return "?"

    lines = [" ".join(map(atom, [*jaxpr.constvars, *jaxpr.invars]))]
    for eqn in jaxpr.eqns:
        primitives.add(name := eqn.primitive.name)
        params = {k: v for k, v in sorted(eqn.params.items()) if k != "name"}
        kept = compat.jaxprs_in_params(params) if name in _WITH_RULES else params.items()
        settings = words(list(kept))
        lines.append(" ".join([name, settings, *map(atom, [*eqn.invars, *eqn.outvars])]))
    lines.append(" ".join(map(atom, jaxpr.outvars)))
    text = hashlib.sha256("\n".join(lines).encode()).hexdigest()[:24]
    _SUMMARIES[jaxpr] = summary = Summary(text, tuple(opaque), frozenset(primitives))
    return summary


def _alike(one: object, other: object, depth: int = 16) -> bool:
    """Whether two callbacks do the same now: equal code, on equal values or the same objects."""
    if one is other:
        return True
    if type(one) is not type(other) or depth == 0:
        return False
    if (parts := _parts(one)) is not None:
        others = _parts(other) or ()
        return len(parts) == len(others) and all(
            _alike(a, b, depth - 1) for a, b in zip(parts, others, strict=True)
        )
    try:
        return hash(one) == hash(other) and bool(one == other)
    except (TypeError, ValueError):
        return False


def _parts(value: object) -> tuple | None:
    """What a tuple, a function or one of JAX's holders of a function is made of."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # not yet assigned
            return None
        # A library's lists hold arguments, and a user's results.
        if is_installed(value.__code__.co_filename):
            cells = [_frozen(cell) for cell in cells]
        defaults = value.__defaults__, _frozen(value.__kwdefaults__)
        return value.__code__, id(value.__globals__), *defaults, *cells
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def _frozen(value: object) -> object:
    if isinstance(value, dict):
        return tuple(value.items())
    return tuple(value) if isinstance(value, list) else value
