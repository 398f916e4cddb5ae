"""Advice for the arguments that other optimizers have."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_ADVICE = {
    "maximize maximise direction sense": "To maximize, negate the cost: lambda x: -fun(x).",
    "seed rng random_state": "Pass key=, an int or a JAX key.",
    "maxiter max_iter maxgen generations n_iter": "Pass max_generations=.",
    "maxfev maxfun max_nfev maxfevals budget": "Pass max_evaluations=.",
    "timeout": "Pass max_seconds=.",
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
    "workers n_jobs executor": "Wrap fun in jaxde.on_host(fun, executor).",
    "vectorized": "Wrap fun in jaxde.batched(fun).",
    "disp verbose": "Pass progress=True.",
}


def advising(function: Callable[P, T]) -> Callable[P, T]:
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
