"""Rugged problems on a middling budget: the median cost of the default and its peers, and ranks.

"real" is six real-world problems of CEC 2011, with 20,000 evaluations. "synthetic" is CEC 2022 at
D = 10 and 20, with 30,000; its costs are above the optimum. The peers get minionpy's functions.
jaxde's algorithms run the synthetic ones from `problems.cec2022`, as one study.
"""

import argparse
import contextlib
import functools

import minionpy
import numpy as np
from harness.bbob import Finished, Problem
from harness.bbob_solvers import SOLVERS, make_algorithm
from harness.libraries import JAXDE_ALGORITHMS
from harness.markdown import print_header, print_row
from scipy.stats import rankdata

from jaxde import problems, stats

REAL = {
    1: "FM sound",
    2: "Lennard-Jones",
    5: "Tersoff",
    7: "radar code",
    14: "dispatch",
    18: "hydrothermal",
}
SYNTHETIC = [(number, dimension) for dimension in (10, 20) for number in range(1, 13)]
SYNTHETIC_BUDGET = 30_000


def real():
    for number, name in REAL.items():
        function = minionpy.CEC2011Functions(number)
        yield f"{number}, {name}", function, np.array(function.get_bounds()), 20_000, None


def synthetic():
    for number, dimension in SYNTHETIC:
        function = minionpy.CEC2022Functions(number, dimension)
        bounds = np.tile([-100.0, 100.0], (dimension, 1))
        yield f"F{number}", function, bounds, SYNTHETIC_BUDGET, function.get_f_opt()


@functools.cache
def study(algorithm: str, runs: int) -> list[float]:
    """The median error on each synthetic problem."""
    suite = [problems.cec2022(*pair) for pair in SYNTHETIC]
    options = {"trials": runs, "max_evaluations": SYNTHETIC_BUDGET, "progress": False}
    rows = stats.compare(make_algorithm(algorithm), suite, **options).rows
    return [max(row["error_median"], 1e-8) for row in rows]


SUITES = {"real": real, "synthetic": synthetic}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--suite", choices=SUITES, default="real")
    add("--algorithms", nargs="+", choices=SOLVERS, default=["Auto", "minion-arrde", "ipop-cma"])
    add("--runs", type=int, default=11)
    return parser.parse_args()


def final_cost(algorithm: str, seed: int, function, bounds, budget: int, optimum) -> float:
    least = -np.inf if optimum is None else optimum
    problem = Problem(lambda points: function(points.tolist()), bounds, budget, least)
    with contextlib.suppress(Finished):
        SOLVERS[algorithm](problem, np.random.default_rng(seed))
    return problem.best if optimum is None else max(problem.best - optimum, 1e-8)


def main() -> None:
    options, ranks = parse_options(), []
    print_header("Problem", "D", *options.algorithms)
    for place, (name, function, bounds, *limits) in enumerate(SUITES[options.suite]()):
        medians = [
            study(one, options.runs)[place]
            if options.suite == "synthetic" and one in JAXDE_ALGORITHMS
            else np.median(
                [final_cost(one, k, function, bounds, *limits) for k in range(options.runs)]
            )
            for one in options.algorithms
        ]
        cells = [f"{median:.6g}" for median in medians]
        ranks.append(rankdata(list(map(float, cells))))
        print_row(name, len(bounds), *cells)
    print_row("Mean rank", "", *(f"{rank:.2f}" for rank in np.mean(ranks, axis=0)))


if __name__ == "__main__":
    main()
