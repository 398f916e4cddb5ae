"""The time for the control portrait of Price, Storn and Lampinen (2005), figure 3.3.

That is 1000 runs of rand/1/bin with 50 members on the rotated 10-D hyper-ellipsoid, each to 1e-6
or 200,000 evaluations. The time covers the compilation, the runs and the saved picture.
"""

import argparse
import time

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxde
from jaxde import plot, problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="portrait.png")
    parser.add_argument("--trials", type=int, default=10, help="in each of the 100 cells")
    parser.add_argument("--max-evaluations", type=int, default=200_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)

    # The book turns the first axis onto the main diagonal, and has no bounds after the start.
    normal = np.eye(10)[0] - 10**-0.5
    mirror = np.eye(10) - 2 * np.outer(normal, normal) / (normal @ normal)
    problem = problems.rotated(problems.hyper_ellipsoid(10), mirror).with_range(bounded=False)

    began, busy = time.perf_counter(), time.process_time()
    figure = Figure(layout="constrained")
    ax = plot.control_portrait(
        problem.fun,
        problem.space,
        target=problem.target,
        algorithm=jaxde.DE("rand/1/bin", population_size=50),
        trials=options.trials,
        max_evaluations=options.max_evaluations,
        ax=figure.add_subplot(),
    )
    figure.savefig(options.output)
    seconds, cpu = time.perf_counter() - began, time.process_time() - busy
    print(f"{100 * options.trials} runs in {seconds:.1f} s ({cpu:.1f} s of CPU time)")
    print(f"{ax.get_title()}; the book has 0.206. The picture is in {options.output}.")


if __name__ == "__main__":
    main()
