"""How good the answers are: jaxde's algorithms and their peers on COCO's 24 BBOB functions.

The score is the share of 51 log-spaced targets, from 1e2 to 1e-8 above the optimum, that a run has
reached early, by default at a tenth of its budget, and at the whole of it. Runs are in float64
on the box [-5, 5]. jaxde's algorithms run on `problems.bbob`, as one study for each dimension. The
peers run on COCO's own code, and are restarted until the budget is spent.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import bbob
from harness.bbob_solvers import SOLVERS, make_algorithm
from harness.libraries import JAXDE_ALGORITHMS
from harness.markdown import print_header, print_row


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    default_algorithms = ["Auto", "minion-lshade", "minion-jso", "ipop-cma", "scipy"]
    add("--algorithms", nargs="+", choices=SOLVERS, default=default_algorithms)
    add("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    add("--instances", nargs="+", type=int, default=[1, 2, 3])
    add("--functions", nargs="+", type=int, choices=bbob.FUNCTIONS, default=bbob.FUNCTIONS)
    add("--budget", type=int, default=10_000, help="evaluations for each dimension")
    add("--early", type=int, default=10, help="the first score is at the budget divided by this")
    add("--batch-size", type=int, help="points in a generation; --budget then counts generations")
    add("--trials", type=int, default=1, help="runs on each instance")
    add("--seed", type=int, default=0)
    add(
        "--workers",
        type=int,
        default=1,
        help="processes for the peers; the scores do not depend on it",
    )
    add("--per-function", action="store_true", help="add a column for each function")
    options = parser.parse_args()
    if min(options.dimensions) < 2:
        parser.error("BBOB functions need --dimensions of at least 2")
    takes_batches = {*JAXDE_ALGORITHMS, "ipop-cma"}
    if options.batch_size and not takes_batches.issuperset(options.algorithms):
        parser.error(f"--batch-size needs --algorithms from {sorted(takes_batches)}")
    return options


def score_study(algorithm: str, dimension: int, budget: int, options) -> np.ndarray:
    from jaxde import problems, stats

    pairs = itertools.product(options.functions, options.instances)
    times = stats.compare(
        {algorithm: make_algorithm(algorithm, options.batch_size)},
        [problems.bbob(function, dimension, instance) for function, instance in pairs],
        trials=options.trials,
        max_evaluations=budget,
        key=options.seed,
        progress=False,
    ).runtimes()[algorithm]
    return np.stack([(times <= most).mean(axis=1) for most in (budget // options.early, budget)], 1)


def score_run(
    algorithm: str, dimension: int, budget: int, options, function: int, instance: int, trial: int
) -> tuple[float, float]:
    marks = {"early": budget // options.early, "batch_size": options.batch_size}
    problem = bbob.problem(function, dimension, instance, budget, **marks)
    rng = np.random.default_rng([options.seed + trial, function, dimension, instance])
    with contextlib.suppress(bbob.Finished):
        SOLVERS[algorithm](problem, rng)
    return problem.scores()


def score_functions(algorithm: str, dimension: int, options, map_runs) -> np.ndarray:
    """Mean scores over the instances: a row for each of the two budgets, a column a function."""
    budget = options.budget * (options.batch_size or dimension)
    if algorithm in JAXDE_ALGORITHMS:
        scores = score_study(algorithm, dimension, budget, options)
    else:
        run = functools.partial(score_run, algorithm, dimension, budget, options)
        runs = itertools.product(options.functions, options.instances, range(options.trials))
        scores = np.array(list(map_runs(run, *zip(*runs, strict=True))))
    return scores.reshape(len(options.functions), -1, 2).mean(axis=1).T


@contextlib.contextmanager
def parallel_map(workers: int):
    if workers == 1:
        yield map
        return
    # The matrices are small, and each worker's BLAS threads would only crowd out the others.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield pool.map


def main() -> None:
    options = parse_options()
    unit = f"generations of {options.batch_size:,}" if options.batch_size else "D"
    print(f"Instances {options.instances}, budget {options.budget:,} {unit}.\n")
    if options.per_function:
        print_header("Algorithm", "D", "Budget", "All", *(f"f{n}" for n in options.functions))
    else:
        print_header("Algorithm", "D", f"1/{options.early} of the budget", "The whole budget")

    with parallel_map(options.workers) as map_runs:
        for dimension, algorithm in itertools.product(options.dimensions, options.algorithms):
            early, whole = score_functions(algorithm, dimension, options, map_runs)
            if options.per_function:
                for budget, scores in ("early", early), ("whole", whole):
                    cells = (f"{score:.2f}" for score in scores)
                    print_row(algorithm, dimension, budget, f"{scores.mean():.3f}", *cells)
            else:
                print_row(algorithm, dimension, f"{early.mean():.3f}", f"{whole.mean():.3f}")


if __name__ == "__main__":
    main()
