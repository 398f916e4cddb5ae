"""float64 inside a program that is staged without x64.

JAX batches and lowers such a program later, when x64 is off again, and many of its rules then make
32-bit values. So the work becomes one operation, whose own rules turn x64 on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxde._base import checks, compat
from jaxde._base.types import PyTree, T


def in_x64(compute: Callable[[], T]) -> T:
    """`compute()`, which may close over traced values. x64 must be on for this call."""
    if not checks.is_under_jit():
        return compute()
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    traced = {v: known.pop(v) for v in closed.jaxpr.constvars if checks.is_traced(known[v])}
    jaxpr = closed.jaxpr.replace(constvars=list(known), invars=list(traced))
    results = _wide_p.bind(*traced.values(), program=ClosedJaxpr(jaxpr, list(known.values())))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(transform: Callable, *args: object, program: ClosedJaxpr) -> Sequence:
    with compat.enable_x64():
        return transform(jaxpr_as_fun(program))(*args)


def _batch(trials: PyTree, args: tuple, axes: tuple, *, program: ClosedJaxpr) -> tuple:
    with compat.enable_x64():
        batched = jax.vmap(jaxpr_as_fun(program), tuple(axes), axis_size=trials.size)
        results = in_x64(lambda: batched(*args))
    return results, [0] * len(results)


def _refuse(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        f"this derivative of a run in float64 needs JAX's x64. Put `with {compat.ENABLE_X64}():` "
        "around the outermost jit or grad."
    )


_wide_p = Primitive("in_x64")
_wide_p.multiple_results = True
_wide_p.def_impl(partial(_run, lambda fun: fun))
_wide_p.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
mlir.register_lowering(_wide_p, partial(_run, mlir.lower_fun))
batching.fancy_primitive_batchers[_wide_p] = _batch
ad.primitive_jvps[_wide_p] = _refuse
