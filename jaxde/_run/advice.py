"""Advice for the arguments that other optimizers have, and for the errors of other libraries."""

import contextlib
import difflib
import functools
import inspect
import re
from collections.abc import Callable, Iterator

import jax

from jaxde._base.types import P, T

_ADVICE = {
    "maximize maximise direction sense": "To maximize, negate the cost: lambda x: -fun(x).",
    "seed rng random_state": "Pass key=, an int or a JAX key.",
    "maxiter max_iter maxgen generations n_iter": "Pass max_generations=.",
    "maxfev maxfun max_nfev maxfevals budget": "Pass max_evaluations=.",
    "timeout": "For the run, pass max_seconds=; for each call, on_host(fun, timeout=...).",
    "bounds": "The bounds are the second argument, space.",
    "func f objective": "The objective is the first argument, fun.",
    "integrality": "Put jaxde.Integer(low, high) into the space.",
    "constraints": "Let fun return jaxde.Outcome(cost, inequality=..., equality=...).",
    "popsize population_size pop_size": "Pass algorithm=Auto(population_size=n), or DE(...).",
    "strategy mutation recombination F CR updating method": (
        'Pass an algorithm, such as algorithm=DE("rand/1/bin", F=0.5, CR=0.9).'
    ),
    "init": "Pass x0=, or algorithm=Auto(start=...).",
    "tol atol ftol xtol": "Pass target=, or stop= with a rule from jaxde.stop.",
    "workers n_jobs executor": "Wrap fun in jaxde.on_host(fun, workers=8).",
    "cache log screen catch": "That is an argument of jaxde.on_host(fun, ...).",
    "vectorized": "Wrap fun in jaxde.batched(fun).",
    "radius niche_radius min_distance": "optima(fun, space, count=n) needs no radius.",
    "count": "For several distinct minima, call jaxde.optima.",
    "disp verbose": "Pass progress=True.",
}


def explain_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse an unknown keyword with what to write in its place."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                advice = [text for names, text in _ADVICE.items() if name in names.split()]
                advice += [f"Did you mean {n}?" for n in difflib.get_close_matches(name, known, 1)]
                advice.append(f"Its arguments are {', '.join(known)}.")
                raise TypeError(f"{function.__name__} has no argument {name!r}. {advice[0]}")
        return function(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def explain_errors(gets_float64: bool) -> Iterator[None]:
    """Add a note to an error of the objective, which on the host `gets_float64` unasked."""
    try:
        yield
    except Exception as error:
        if (advice := _advise(error, gets_float64)) is not None:
            with contextlib.suppress(AttributeError):  # an exception may be frozen
                error.add_note(advice)
        raise


def _advise(error: Exception, gets_float64: bool) -> str | None:
    text = str(error)
    if isinstance(error, RuntimeError) and "equinox" in text:
        return (
            "fun raised this for some candidate. For a solver of diffrax, optimistix or lineax, "
            "pass throw=False and return NaN where it fails: that counts as the worst cost."
        )
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return (
            "fun has kept a JAX array that it made while it was traced, as in a cache. Fill the "
            "cache before the run, or keep NumPy arrays in it."
        )
    if re.search("AxisType|out_sharding|Mesh for all inputs|not found in mesh", text):
        return (
            "Is the run under vmap, over an array with explicit axes, as jax.make_mesh gives? "
            'Shard it on jax.sharding.Mesh(jax.devices(), "devices") instead.'
        )
    if "float32" not in text or "dtype=" in text or not isinstance(error, TypeError):
        return None
    if gets_float64:
        return 'fun gets its points in float64. For float32, pass dtype="float32".'
    if "float64" in text:
        return (
            "The run is in float64, and an array that was made before it is still float32. Make "
            "that one inside fun, or with NumPy."
        )
    return None
