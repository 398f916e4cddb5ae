"""How often the default algorithm solves constrained problems, with no option set.

The problems are those of CEC 2006, but for g20 and g22, whose feasible points hardly any method
finds; then Keane's bump and three mixed-variable designs. A trial succeeds once it has a feasible
point at the problem's target. Runs are in float64.
"""

import argparse

import jax
import numpy as np
from harness.markdown import print_header, print_row

import jaxde
from jaxde import problems
from jaxde._base import compat

CEC = {f"g{n:02}": problems.cec2006(n) for n in range(1, 25) if n not in (20, 22)}
DESIGNS = {
    "keane": problems.keane_bump(20),
    "spring": problems.coil_spring(),
    "vessel": problems.pressure_vessel(),
    "gears": problems.gear_train(),
}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=[*CEC, *DESIGNS], default=[*CEC, *DESIGNS])
    add("--trials", type=int, default=25)
    add("--budget", type=int, default=500_000, help="evaluations for each trial")
    return parser.parse_args()


def measure(problem: problems.Problem, trials: int, budget: int) -> float:
    """Print the problem's row, and give its rate of success."""
    with compat.enable_x64():
        runs = jaxde.minimize(
            problem.fun, problem.space, target=problem.target, max_evaluations=budget, trials=trials
        )
    runs = jax.device_get(runs)
    feasible = runs.violation == 0
    median = f"{np.median(runs.nfev[runs.success]):,.0f}" if runs.success.any() else "-"
    worst = f"{runs.fun[feasible].max() - problem.optimum:.1e}" if feasible.any() else "-"
    print_row(problem.name, feasible.sum(), runs.success.sum(), median, worst)
    return runs.success.mean()


def main() -> None:
    options = parse_options()
    print_header("Problem", "Feasible", "Solved", "Median evaluations", "Worst error")
    rates = {
        name: measure((CEC | DESIGNS)[name], options.trials, options.budget)
        for name in options.problems
    }
    if cec := [rate for name, rate in rates.items() if name in CEC]:
        print(f"\nMean success on {len(cec)} problems of CEC 2006: {np.mean(cec):.1%}.")


if __name__ == "__main__":
    main()
