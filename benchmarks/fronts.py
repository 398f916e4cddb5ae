"""The default of `jaxde.pareto` beside pymoo's NSGA-II: IGD, and with --time the seconds.

    python benchmarks/fronts.py [--time] [--problems ZDT1 DTLZ2] [--algorithms GDE3 VEDE MOPSO]

Both have 100 members and 25,000 evaluations. pymoo runs its own, vectorized form of each problem,
one run after another in float64; jaxde runs a batch in float32. IGD is pymoo's, against about
1000 points of the true front.
"""

import argparse
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from harness.markdown import print_header, print_row
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import jaxde
from jaxde import problems

MEMBERS = 100
BATCH = 32
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def inside(xp, x):
    """ZDT1 with its optimum off the bounds, so that clipping does not find it."""
    g = 1 + 9 * xp.abs(x[..., 1:] - 0.35).mean(axis=-1)
    return xp.stack([x[..., 0], g - xp.sqrt(x[..., 0] * g)], axis=-1)


def rotated(xp, x):
    """Two ellipsoids of condition 1000, whose axes are not the coordinates."""
    y = (10 * x - 5) @ ROTATION
    shared = ((y[..., 1:] - 0.5) ** 2) @ np.logspace(0, 3, 10)[1:]
    return xp.stack([y[..., 0] ** 2 + shared, (y[..., 0] - 1) ** 2 + shared], axis=-1)


def both_forms(formula, dimension, sample):
    class Peer(Problem):
        def _evaluate(self, x, out):
            out["F"] = formula(np, x)

    space = jaxde.Real(0.0, 1.0, shape=dimension)
    own = problems.ParetoProblem(formula.__name__, lambda x: formula(jnp, x), space, sample)
    return own, Peer(n_var=dimension, n_obj=2, xl=0.0, xu=1.0)


PROBLEMS = {
    **{f"ZDT{n}": (problems.zdt(n), get_problem(f"zdt{n}")) for n in (1, 2, 3, 4, 6)},
    "DTLZ1": (problems.dtlz(1), get_problem("dtlz1", n_var=7)),
    "DTLZ2": (problems.dtlz(2), get_problem("dtlz2", n_var=12)),
    "inside": both_forms(inside, 30, problems.zdt(1).sample),
    "rotated": both_forms(rotated, 10, lambda n: np.linspace([0, 1], [1, 0], n) ** 2),
}


def own_fronts(problem, algorithm, trials, evaluations, key=0):
    result = jaxde.pareto(
        problem.fun,
        problem.space,
        key=key,
        algorithm=getattr(jaxde, algorithm)(population_size=MEMBERS),
        trials=trials,
        max_evaluations=evaluations,
    )
    costs, masks = jax.device_get((result.fun, result.mask))
    return [one[mask] for one, mask in zip(costs, masks, strict=True)]


def peer_front(problem, evaluations, seed):
    return minimize(problem, NSGA2(MEMBERS), ("n_eval", evaluations), seed=seed).F


def print_quality(options):
    print_header("Problem", *options.algorithms, *["pymoo NSGA-II"] * options.peer)
    for name in options.problems:
        own, peer = PROBLEMS[name]
        runs = [own_fronts(own, a, options.runs, options.evaluations) for a in options.algorithms]
        if options.peer:
            runs.append([peer_front(peer, options.evaluations, n) for n in range(options.runs)])
        igd = IGD(own.front())
        scores = [[igd(front) for front in fronts] for fronts in runs]
        print_row(name, *(f"{np.median(one):.3g} ({max(one):.3g})" for one in scores))
    print(f"\nIGD: the median of {options.runs} runs, and in brackets the worst.")


def seconds(call, *args):
    start = time.perf_counter()
    call(*args)
    return time.perf_counter() - start


def print_times(options):
    jax.config.update("jax_enable_compilation_cache", False)
    print_header("Problem", "jaxde, s", "with compilation, s", "pymoo, s", "pymoo / jaxde")
    for name in options.problems:
        own, peer = PROBLEMS[name]
        batch = own_fronts, own, options.algorithms[0], BATCH, options.evaluations
        first, warm, single = seconds(*batch), [], []
        for seed in range(1, 4):  # in turns, so that a slow spell falls on both
            warm.append(seconds(*batch, seed))
            single.append(seconds(peer_front, peer, options.evaluations, seed))
        ours, theirs = statistics.median(warm), BATCH * statistics.median(single)
        print_row(name, f"{ours:.2f}", f"{first:.1f}", f"{theirs:.0f}", f"{theirs / ours:.1f}")
    print(f"\nSeconds for {BATCH} trials. pymoo's are {BATCH} times the median of 3 runs.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    algorithms = ["AutoPareto", "GDE3", "VEDE", "MOPSO"]
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--algorithms", nargs="+", choices=algorithms, default=algorithms[:1])
    parser.add_argument("--runs", type=int, default=11)
    parser.add_argument("--evaluations", type=int, default=25_000)
    parser.add_argument("--peer", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--time", action="store_true", help="time the first algorithm")
    options = parser.parse_args()
    (print_times if options.time else print_quality)(options)


if __name__ == "__main__":
    main()
