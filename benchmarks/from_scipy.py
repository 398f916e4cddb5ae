"""SciPy's `differential_evolution` beside jaxde's ways to run a NumPy function, Rosenbrock's.

The objective is cheap, so this shows the cost of the optimizers themselves. The first call includes
the compilation. The later ones take turns, and their median counts.
"""

import argparse
import statistics
import time
from functools import partial

import jax
from harness.markdown import print_header, print_row
from harness.workload import rosenbrock
from scipy import optimize

import jaxde


def ways(dimension: int, maxiter: int) -> dict:
    bounds, hosted = [(-5, 5)] * dimension, jaxde.on_host(rosenbrock)

    def scipy_style(module, func, updating, seed):
        settings = {"maxiter": maxiter, "updating": updating, "tol": 0, "polish": False}
        return module.differential_evolution(func, bounds, rng=seed, **settings)

    def minimize(algorithm, seed):
        budget = 15 * dimension * (maxiter + 1)
        return jaxde.minimize(hosted, bounds, key=seed, algorithm=algorithm, max_evaluations=budget)

    def compiled(budget, seed):
        return jaxde.minimize(rosenbrock, [(-5, 5)] * 25, key=seed, max_evaluations=budget)

    found = {}
    for updating in "immediate", "deferred":
        found |= {
            f"SciPy, {updating}": partial(scipy_style, optimize, rosenbrock, updating),
            f"`jaxde.scipy` on the host, {updating}": partial(
                scipy_style, jaxde.scipy, hosted, updating
            ),
            f"`jaxde.scipy` compiled, {updating}": partial(
                scipy_style, jaxde.scipy, rosenbrock, updating
            ),
        }
    return found | {
        "`minimize(on_host(fun))`": partial(minimize, None),
        "The same with `DE()`": partial(minimize, jaxde.DE()),
        "Compiled, with a model: D = 25, 512 evaluations": partial(compiled, 512),
        "The same with 6,251 evaluations, and so no model": partial(compiled, 6251),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--maxiter", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    calls = ways(options.dimension, options.maxiter)
    first, later = {}, {name: [] for name in calls}
    for seed in range(1 + options.repeats):
        for name, call in calls.items():
            began = time.perf_counter()
            evaluations = int(call(seed).nfev)
            seconds = time.perf_counter() - began
            first.setdefault(name, seconds)
            later[name].append(seconds / evaluations)
    each = {name: statistics.median(times[1:]) for name, times in later.items()}
    print_header("Call", "First call, s", "Later, µs an evaluation", "Against SciPy's default")
    for name, seconds in each.items():
        ratio = seconds / each["SciPy, immediate"]
        print_row(name, f"{first[name]:.1f}", f"{1e6 * seconds:.1f}", f"{ratio:.2f}")


if __name__ == "__main__":
    main()
