"""What float32 does to a trace, by its data and by its values in 32 and 64 bits."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxde._base import checks, compat, precision
from jaxde._base.types import NDArray
from jaxde._objective import audit, jaxprs
from jaxde._objective.program import Lifted
from jaxde._space import Space

_PRODUCTS = "mul", "integer_pow", "square", "reduce_prod", "cumprod", "dot_general", "shift_left"
_OF_THE_TYPE = [getattr(np.finfo(float), name) for name in ("max", "tiny", "smallest_subnormal")]


def find_loss(
    single: Lifted, retrace: Callable[[], Lifted], space: Space, data: dict, is_optional: bool
) -> str | None:
    """What float32 loses, in words.

    Args:
        retrace: Traces the function again, under x64.
        data: What it was given or can reach, before any rounding.
        is_optional: Whether float64 can be had, so that a suspicion is enough. Otherwise the loss
            must be one that spoils the search.
    """
    jaxpr, draws, double = single.program.jaxpr, single.program.draws, None
    known = [*(a for a in single.arrays if isinstance(a, np.ndarray)), *single.scalars]
    is_free = is_optional and not draws and audit.is_quick(jaxpr.eqns)
    has_millions = (_exceeds(a, 1e6) for a in single.arrays if jax.typeof(a).dtype == np.int32)
    is_due = is_free or _multiplies_integers(jaxpr) or any(has_millions)
    if is_due or any(map(precision.may_be_rounded, known)):
        with compat.enable_x64(), contextlib.suppress(Exception):  # it may be for float32 alone
            double = retrace()
            data = data | _constants(double, single)
    lost = precision.first_loss(data)
    suspect = lost or precision.first_large(data)
    if is_optional and suspect:
        return suspect
    is_due = bool(is_due or suspect) and (is_optional or not draws)
    if double is None or not (is_due and audit.can_run(single, space)):
        return lost
    try:
        x, rounded = audit.evaluate(single, space)
        with compat.enable_x64():
            error = _relative_error(rounded, audit.evaluate(double, space, x)[1])
    except Exception:  # the run will say what is wrong
        return lost
    # Other bits are drawn in float64, so there only an overflow stands out.
    if error <= (0.5 if draws else precision.GRAIN if is_optional else precision.SERIOUS):
        return None
    return suspect or f"what fun computes, which is off by {error:.2g} of its range over the space"


@np.errstate(all="ignore")
def has_copy(trace: Lifted, wide: np.ndarray) -> bool:
    """Whether one of its arrays is this real one, rounded."""
    copies = (a for a in trace.arrays if isinstance(a, np.ndarray) and a.shape == wide.shape)
    return any((copy == wide.real.astype(copy.dtype)).all() for copy in copies)


def check_data(trace: Lifted, space: Space) -> None:
    """Refuse data in float32 that are so large that their last bit decides the cost."""

    def nudge(array: NDArray) -> NDArray:
        if not (precision.is_known(array) and precision.is_coarse(array)):
            return array
        signs = np.random.default_rng(0).choice(np.array([-np.inf, np.inf], "f4"), array.shape)
        return np.nextafter(np.asarray(array), signs)

    nudged = list(map(nudge, trace.arrays))
    if list(map(id, nudged)) != list(map(id, trace.arrays)) and audit.can_run(trace, space):
        outputs = (audit.evaluate(one, space)[1] for one in (trace.replace(arrays=nudged), trace))
        if _relative_error(*outputs) > precision.SERIOUS:
            raise ValueError(
                "fun has data in float32 that are so large that rounding has taken their "
                "differences, as jnp.array does to dates. Pass them as NumPy's float64 and leave "
                "dtype out, or subtract an offset first."
            )


def may_cancel(trace: Lifted, _: Space) -> bool:
    """Whether numbers that are large or hidden enter two sums that depend on the point."""
    jaxpr = trace.program.jaxpr
    constants = zip(trace.variables, [*trace.arrays, *trace.scalars], strict=False)
    large = [v for v, a in constants if checks.is_traced(a) or _exceeds(a, 1e4)]
    offsets = jaxprs.downstream(jaxpr, large) - jaxprs.downstream(jaxpr, trace.inputs)
    on_the_point = (eqn for eqn in jaxpr.eqns if offsets.isdisjoint(eqn.outvars))
    readers = (eqn for eqn in on_the_point if offsets.intersection(jaxprs.variables_in(eqn.invars)))
    return sum(eqn.primitive.name in ("add", "sub") for eqn in jaxprs.walk(readers)) > 1


@np.errstate(over="ignore")
def _constants(double: Lifted, single: Lifted) -> dict[str, object]:
    """Those that follow the type, as `finfo(...).tiny` does, are no data."""
    typed = np.isin(double.scalars.astype(np.float32), single.scalars)
    typed &= ~np.isin(np.abs(double.scalars), _OF_THE_TYPE)
    constants = [*double.arrays, *double.scalars[typed]]
    return {f"the data that fun reads ({place})": a for place, a in enumerate(constants)}


def _exceeds(array: NDArray, size: float) -> bool:
    is_number = jnp.issubdtype(jax.typeof(array).dtype, jnp.number)
    return is_number and precision.is_known(array) and bool((np.abs(array) > size).any())


def _multiplies_integers(jaxpr: Jaxpr) -> bool:
    """Outside of loops, where they are mostly indices."""
    products = (jaxprs.aval_of(e.outvars[0]) for e in jaxpr.eqns if e.primitive.name in _PRODUCTS)
    calls = (eqn.params["jaxpr"].jaxpr for eqn in jaxpr.eqns if eqn.primitive.name == compat.JIT)
    return any(aval.dtype == np.int32 for aval in products) or any(map(_multiplies_integers, calls))


def _relative_error(found: np.ndarray, exact: np.ndarray) -> float:
    """The greatest of any output, as a fraction of its range over the points."""
    a, b = np.ma.masked_invalid(found), np.ma.masked_invalid(exact)
    # An overflow at a bad point does no harm, since it counts as the worst cost.
    if ((a.count(axis=0) == 0) & (b.count(axis=0) > 0)).any():
        return np.inf
    return (abs(a - b).max(axis=0) / b.ptp(axis=0)).filled(0).max()
