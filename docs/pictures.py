"""Make the pictures of the README and the manual, in docs/images/."""

import functools
from pathlib import Path

from matplotlib.figure import Figure

import jaxde
from jaxde import plot, problems, stats

FOLDER = Path(__file__).parent / "images"


def search() -> Figure:
    problem = problems.shifted(problems.rastrigin(2), [1.5, -1.0])
    run = jaxde.minimize(
        problem.fun,
        problem.space,
        algorithm=jaxde.DE(population_size=40, F=0.5, CR=0.5),
        max_generations=45,
        history=lambda state: state.population,
    )
    figure = Figure(figsize=(10, 2.75), layout="constrained")
    for generation, ax in zip((0, 8, 20, 45), figure.subplots(1, 4), strict=True):
        plot.population(problem.fun, problem.space, run.history[generation], ax=ax)
        ax.set(title=f"generation {generation}", xlabel="", ylabel="", xticks=[], yticks=[])
    return figure


@functools.cache
def study() -> stats.Comparison:
    """That of docs/how-to/compare-algorithms.md."""
    suite = [problems.bbob(f, 5, instance) for f in range(1, 25) for instance in range(1, 16)]
    algorithms = {
        "DE": jaxde.DE(population_size=30),
        "JADE": jaxde.JADE(population_size=30),
        "PSO": jaxde.PSO(),
    }
    return stats.compare(algorithms, suite, trials=1, max_evaluations=5000)


def runtimes() -> Figure:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    plot.runtime_distribution(study(), ax=figure.add_subplot())
    return figure


def ranks() -> Figure:
    return plot.critical_difference(study()).figure


def portrait() -> Figure:
    problem = problems.rotated(problems.hyper_ellipsoid(10))
    options = {"algorithm": jaxde.DE(population_size=50), "max_evaluations": 200_000}
    figure = Figure(figsize=(5, 3.7), layout="constrained")
    ax = figure.add_subplot()
    plot.control_portrait(problem.fun, problem.space, target=problem.target, ax=ax, **options)
    ax.set_title("10-D rotated ellipsoid, 1000 trials")
    return figure


if __name__ == "__main__":
    for draw, dpi in (search, 150), (runtimes, 110), (ranks, 110), (portrait, 110):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=dpi)
