"""The work that the speed benchmarks give to every library: DE on Rosenbrock's function."""

from typing import NamedTuple

# The box that pygmo's C++ Rosenbrock comes with.
LOW, HIGH = -5.0, 10.0
F, CR = 0.8, 0.9


class Workload(NamedTuple):
    trials: int
    members: int
    dimension: int
    generations: int

    @property
    def shape(self) -> str:
        return f"{self.trials}x{self.members}x{self.dimension}"


def rosenbrock(x):
    """Coordinates on the first axis: one JAX point, or SciPy's points in columns."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)
