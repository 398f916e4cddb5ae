"""One call of `differential_evolution`, SciPy's beside jaxde's, on Rosenbrock's function.

The objective is cheap, so this shows the cost of the optimizers themselves. The first call includes
the compilation.
"""

import argparse
import time

import jax
from harness.markdown import print_header, print_row
from scipy import optimize

import jaxde


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--maxiter", type=int, default=200)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    bounds = [(-5, 5)] * options.dimension
    ways = {
        "SciPy": (optimize.differential_evolution, rosenbrock),
        "jaxde, compiled": (jaxde.scipy.differential_evolution, rosenbrock),
        "jaxde, on the host": (jaxde.scipy.differential_evolution, jaxde.on_host(rosenbrock)),
    }
    print_header("updating", "optimizer", "first call, s", "second call, s", "evaluations")
    for updating in "immediate", "deferred":
        for name, (solve, func) in ways.items():
            seconds = []
            for rng in range(2):
                began = time.perf_counter()
                settings = {"maxiter": options.maxiter, "updating": updating, "rng": rng}
                result = solve(func, bounds, tol=0, polish=False, **settings)
                seconds.append(f"{time.perf_counter() - began:.2f}")
            print_row(updating, name, *seconds, f"{result.nfev:,}")


if __name__ == "__main__":
    main()
