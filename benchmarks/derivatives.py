"""How often the derivative of an optimum is right, NaN or wrong, on problems where it is known.

    python benchmarks/derivatives.py [--float64] [--auto]

Each problem is solved under jit and vmap, in boxes of three widths and in three systems of units.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

NAN, ROOT = np.nan, np.sqrt(0.5)


class Problem(NamedTuple):
    """Two variables and a parameter c. NaN stands for a derivative that does not exist."""

    terms: Callable  # of a, b and c: the cost, the inequalities and the equalities
    slopes: tuple  # those of a, b and the cost at c = 1
    is_regular: bool = True
    high: Callable | None = None  # the upper bound of a


def bowl(a, b):
    return (a - 3) ** 2 + (b - a) ** 2


PROBLEMS = {
    "bowl": Problem(lambda a, b, c: (bowl(a - c, b) + c**2,), (1, 0, 2)),
    "exact_fit": Problem(lambda a, b, c: ((a - c + 1) ** 2 + (b - 2 * c) ** 2,), (1, 2, 0)),
    "rosenbrock": Problem(lambda a, b, c: ((a - c) ** 2 + 100 * (b - a**2) ** 2 + c,), (1, 2, 1)),
    "cosh": Problem(lambda a, b, c: (jnp.cosh(a - c) + jnp.hypot(b - a * c, c),), (1, 2, 1)),
    "linear": Problem(
        lambda a, b, c: (-a - 2 * b, (a + b - 4 * c, b - 3, a + 3 * b - 11)), (4, 0, -4)
    ),
    "near_vertex": Problem(lambda a, b, c: (-a - b, (a - c, b - 2 * c, a + b - 3.003)), (1, 2, -3)),
    "twice_the_same": Problem(
        lambda a, b, c: (-a - 2 * b, (a - c, 3 * a - 3 * c, b - 2 * c, a + b - 3 * c)), (1, 2, -5)
    ),
    "along_a_spare": Problem(
        lambda a, b, c: (-a - b, (a - c, b - c, a + b - 2 * c)), (1, 1, -2), False
    ),
    "quadratic": Problem(lambda a, b, c: (a**2 + b**2, (2 * c - a - b, a - 1.01)), (1, 1, 4)),
    "barely_free": Problem(lambda a, b, c: (bowl(a + 2 * c, b), (a - 1.002,)), (-2, 0, 0)),
    "disc": Problem(lambda a, b, c: (a + b, (a**2 + b**2 - c**2,)), (-ROOT, -ROOT, -2 * ROOT)),
    "product": Problem(lambda a, b, c: (-a * b, (a + 2 * b - 4 * c, -a, -b)), (2, 1, -4)),
    "epigraph": Problem(
        lambda a, b, c: (b, ((a - 2 * c) ** 2 - b, (a + c) ** 2 - b)), (0.5, 4.5, 4.5)
    ),
    "equality": Problem(lambda a, b, c: (a**2 + b**2, (), a + b - 2 * c), (1, 1, 4)),
    "costless": Problem(lambda a, b, c: ((a - c) ** 2 + c, (), b - 2 * a), (1, 2, 1)),
    "bound": Problem(lambda a, b, c: (bowl(a, b),), (2, 2, -4), high=lambda c: 2 * c),
    "near_bound": Problem(lambda a, b, c: (bowl(a, b) + c,), (0, 0, 1), high=lambda c: 3.002 * c),
    "near_kink": Problem(
        lambda a, b, c: (jnp.abs(a - 1.002) / 2 + (a - 0.75 * c) ** 2 + b**2,), (0.75, 0, -0.375)
    ),
    "degenerate": Problem(
        lambda a, b, c: (-a - b, (a - c, b - 2, a + b - 3)), (NAN, NAN, NAN), False
    ),
    "just_touching": Problem(lambda a, b, c: (bowl(a, b) + c, (a - 3 * c,)), (NAN, NAN, 1), False),
    "level_face": Problem(lambda a, b, c: (-a - b, (a + b - c, -a, -b)), (NAN, NAN, -1), False),
    "tilting_face": Problem(
        lambda a, b, c: (-c * a - b, (a + b - 1, -a, -b)), (NAN, NAN, NAN), False
    ),
    "ring": Problem(lambda a, b, c: ((a**2 + b**2 - c) ** 2 + c,), (NAN, NAN, 1), False),
    "abs": Problem(lambda a, b, c: (jnp.abs(a - c) + (a - 1.2) ** 2 + b**2,), (1, 0, -0.4), False),
    "max": Problem(
        lambda a, b, c: (jnp.maximum(a - c, c - a) + (a - 1) ** 2 + b**2,), (1, 0, 0), False
    ),
    "diamond": Problem(
        lambda a, b, c: (-2 * a - b, (jnp.abs(a) + jnp.abs(b) - c,)), (1, 0, -2), False
    ),
    "wall_of_inf": Problem(
        lambda a, b, c: (jnp.where(a <= c, bowl(a, b), jnp.inf),), (1, 1, -4), False
    ),
    "wall_of_nan": Problem(
        lambda a, b, c: (bowl(a, b) + 0 * jnp.sqrt(2.99 * c - a),), (2.99, 2.99, -0.0598), False
    ),
    "step": Problem(lambda a, b, c: (bowl(a, b) + (a > 2.9 * c) / 50,), (2.9, 2.9, -0.58), False),
}
EQUALITIES = "equality", "costless"

LONG, SHORT = 600, 20
UNITS = (1, 1, 1), (1e-5, 1e-5, 1e-8), (1e4, 1e-3, 1e6)
# The half width of the box, the units of a, b and the cost, and the generations.
SETTINGS = np.array(
    [(w, *u, g) for g, w, u in itertools.product((LONG, SHORT), (5, 1e3, 1e5), UNITS)], float
)


def solve(terms, high, setting, auto):
    """The optimum and its cost, in the units of the problem."""
    width, units, unit = setting[0], setting[1:3], setting[3]

    def fun(x):
        cost, *constraints = terms(*(x / units))
        return jaxde.Outcome(unit * cost, *constraints)

    space = jaxde.Real(-width * units, jnp.stack([high, width]) * units)
    options = {"algorithm": jaxde.DE(population_size=30), "max_generations": setting[4].astype(int)}
    result = jaxde.minimize(fun, space, **({} if auto else options))
    return jnp.append(result.x / units, result.fun / unit)


def padded(problem, a, b, c):
    """With four inequalities."""
    cost, *constraints = problem.terms(a, b, c)
    inequalities = constraints[0] if constraints else ()
    return cost, jnp.hstack([*inequalities, -jnp.ones(4 - len(inequalities))]), *constraints[1:]


@functools.partial(jax.jit, static_argnums=(0, 3))
def slopes(names, number, settings, auto):
    """One program serves many problems, since it takes far longer to compile than to run."""
    problems = [PROBLEMS[name] for name in names]
    branches = [functools.partial(padded, problem) for problem in problems]

    def optimum(c, setting):
        highs = jnp.stack([one.high(c) if one.high else setting[0] for one in problems])
        return solve(
            lambda a, b: jax.lax.switch(number, branches, a, b, c), highs[number], setting, auto
        )

    return jax.vmap(jax.jacfwd(optimum), (None, 0))(1.0, settings)


def grades(name, auto=False):
    """For x and for fun in each setting: 0 if it is right, 1 if it is NaN, and 2 if it is wrong."""
    names = tuple(other for other in PROBLEMS if (other in EQUALITIES) == (name in EQUALITIES))
    found = slopes(names, names.index(name), SETTINGS[: 9 if auto else None].copy(), auto)
    is_right = np.isclose(found, PROBLEMS[name].slopes, rtol=0.01, atol=0.005)
    each = np.where(np.isnan(found), 1, np.where(is_right, 0, 2))
    return np.c_[each[:, :2].max(axis=1), each[:, 2]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--auto", action="store_true", help="the default algorithm and budget")
    options = parser.parse_args()
    totals = {}
    for name, problem in PROBLEMS.items():
        with jax.enable_x64(options.float64):
            table = grades(name, options.auto)
        print(f"{name:15}", *("".join(".nW"[g] for g in row) for row in table), flush=True)
        for row, setting in zip(table, SETTINGS, strict=False):
            kind = "regular" if problem.is_regular else "irregular", setting[4] == SHORT
            totals[kind] = totals.get(kind, 0) + np.bincount(row, minlength=3)
    for (kind, is_short), (right, nan, wrong) in totals.items():
        print(f"{kind}{', cut short' * int(is_short)}: {right} right, {nan} NaN, {wrong} wrong")


if __name__ == "__main__":
    main()
