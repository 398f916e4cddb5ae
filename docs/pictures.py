"""Make the pictures of the README, in docs/images/."""

from pathlib import Path

from matplotlib.figure import Figure

import jaxde
from jaxde import plot, problems

FOLDER = Path(__file__).parent / "images"


def convergence(ax) -> None:
    problem = problems.shifted(problems.rastrigin(10))
    algorithms = {
        "DE, F = 0.5, CR = 0.9": jaxde.DE(population_size=50, F=0.5, CR=0.9),
        "DE, F = 0.5, CR = 0.1": jaxde.DE(population_size=50, F=0.5, CR=0.1),
        "Auto": jaxde.Auto(),
    }
    options = {"trials": 100, "target": 1e-4, "max_evaluations": 50_000, "history": True}
    runs = {
        name: jaxde.minimize(problem.fun, problem.space, algorithm=algorithm, **options)
        for name, algorithm in algorithms.items()
    }
    plot.convergence(runs, band=0.8, ax=ax).set_title("10-D Rastrigin, 100 trials each")


def portrait(ax) -> None:
    problem = problems.rotated(problems.hyper_ellipsoid(10))
    options = {"algorithm": jaxde.DE(population_size=50), "max_evaluations": 200_000}
    plot.control_portrait(problem.fun, problem.space, target=problem.target, ax=ax, **options)
    ax.set_title("10-D rotated ellipsoid, 1000 trials")


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for draw in convergence, portrait:
        figure = Figure(figsize=(4.6, 3.4), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(FOLDER / f"{draw.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
