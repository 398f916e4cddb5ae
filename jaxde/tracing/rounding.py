"""Whether 32 bits are enough for an objective, by its values in both types."""

import contextlib
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxde import compat, precision
from jaxde.precision import GRAIN, SERIOUS
from jaxde.space import Space
from jaxde.tracing import probes
from jaxde.tracing.atoms import aval_of
from jaxde.tracing.program import Lifted
from jaxde.types import NDArray

_PRODUCTS = "mul", "integer_pow", "square", "reduce_prod", "cumprod", "dot_general", "shift_left"
_OF_THE_TYPE = [getattr(np.finfo(float), name) for name in ("max", "tiny", "smallest_subnormal")]


def find_loss(
    single: Lifted,
    retrace: Callable[[], Lifted],
    space: Space,
    rows: tuple[int, ...],
    data: dict[str, object],
    is_optional: bool,
) -> str | None:
    """What float32 loses, in words.

    Args:
        retrace: Traces the function again, under x64.
        data: What it was given or can reach, before any rounding.
        is_optional: Whether float64 can be had, so that a suspicion is enough. Otherwise the loss
            must be one that spoils the search.
    """
    jaxpr = single.program.jaxpr
    known = [*(a for a in single.arrays if isinstance(a, np.ndarray)), *single.scalars]
    is_quick = is_optional and probes.is_quick(jaxpr.eqns) and not single.program.draws
    may_overflow = _multiplies_integers(jaxpr)
    double = None
    if is_quick or may_overflow or any(map(precision.may_be_rounded, known)):
        # It may be written for float32 alone.
        with compat.enable_x64(), contextlib.suppress(Exception):
            double = retrace()
            data = data | _constants(double, single)
    lost = precision.first_loss(data)
    suspect = lost or precision.first_large(data)
    if is_optional and suspect:
        return suspect
    if not (is_quick or may_overflow or suspect):
        return None
    error = None if double is None else _disagreement(single, double, space, rows)
    if error is None:
        return lost
    # Other bits are drawn in float64, so there only an overflow stands out.
    limit = 0.5 if single.program.draws else GRAIN if is_optional else SERIOUS
    if error <= limit or (single.program.draws and not is_optional):
        return lost if single.program.draws else None
    return suspect or f"what fun computes, which is off by {error:.2g} of its range over the space"


def check_data(trace: Lifted, space: Space, rows: tuple[int, ...]) -> None:
    """Refuse data in float32 that are so large that their last bit decides the cost."""

    def nudged(array: NDArray) -> NDArray:
        if not precision.is_coarse(array):
            return array
        signs = np.random.default_rng(0).choice(np.array([-np.inf, np.inf], "f4"), array.shape)
        return np.nextafter(np.asarray(array), signs)

    if any(map(precision.is_coarse, trace.arrays)) and probes.can_run(trace, space):
        other = probes.evaluate(trace.replace(arrays=list(map(nudged, trace.arrays))), space, rows)
        if _error(other[1], probes.evaluate(trace, space, rows)[1], rows) > SERIOUS:
            raise ValueError(
                "fun has data in float32 that are so large that rounding has taken their "
                "differences, as jnp.array does to dates. Pass them as NumPy's float64 and leave "
                "dtype out, or subtract an offset first."
            )


def _constants(double: Lifted, single: Lifted) -> dict[str, object]:
    # Those that follow the type, as `finfo(...).tiny` does, are no data.
    with np.errstate(over="ignore"):
        typed = np.isin(double.scalars.astype(np.float32), single.scalars)
    typed &= ~np.isin(np.abs(double.scalars), _OF_THE_TYPE)
    constants = [*double.arrays, *double.scalars[typed]]
    return {f"the data that fun reads ({place})": a for place, a in enumerate(constants)}


def _multiplies_integers(jaxpr: Jaxpr) -> bool:
    """Outside of loops, where they are mostly indices."""
    return any(
        _multiplies_integers(eqn.params["jaxpr"].jaxpr)
        if eqn.primitive.name == compat.JIT
        else eqn.primitive.name in _PRODUCTS and aval_of(eqn.outvars[0]).dtype == jnp.int32
        for eqn in jaxpr.eqns
    )


def _disagreement(
    single: Lifted, double: Lifted, space: Space, rows: tuple[int, ...]
) -> float | None:
    """None if the two cannot be run."""
    if not probes.can_run(single, space):
        return None
    try:
        x, rounded = probes.evaluate(single, space, rows)
        with compat.enable_x64():
            exact = probes.evaluate(double, space, rows, x)[1]
    except Exception:  # the run will say what is wrong
        return None
    return _error(rounded, exact, rows)


def _error(found: list[np.ndarray], exact: list[np.ndarray], rows: tuple[int, ...]) -> float:
    """The greatest of any output, as a fraction of its range over the points."""
    if not exact or [a.shape for a in found] != [a.shape for a in exact]:
        return 0.0
    points = len(exact[0]) * math.prod(rows)
    a, b = (
        np.ma.masked_invalid(np.hstack([v.reshape(points, -1) for v in outputs]))
        for outputs in (found, exact)
    )
    # An overflow at a bad point does no harm, since it counts as the worst cost.
    if ((a.count(axis=0) == 0) & (b.count(axis=0) > 0)).any():
        return math.inf
    return (abs(a - b).max(axis=0) / b.ptp(axis=0)).filled(0).max()
