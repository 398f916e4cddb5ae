"""The generations in NumPy, against their formulas and against the compiled ones."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxde
from jaxde.scipy import differential_evolution
from jaxde.scipy.recipe import GenerationDither, HostGeneration, HostPopulation

SIZE, ROWS = 600, np.arange(600)


def generation(strategy, CR=1.0, dimension=4):
    rng = np.random.default_rng(0)
    de = jaxde.DE(strategy, population_size=SIZE, F=GenerationDither(0.5, 0.5, np.zeros(2)), CR=CR)
    population = HostPopulation(rng.normal(size=(SIZE, dimension)), rng.normal(size=SIZE), [])
    drawn = HostGeneration(de, jaxde.Real([-99] * dimension, [99] * dimension), 1, rng)
    return population, drawn.donors, drawn.candidates(population, ROWS)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("best/1", lambda x, best, a, b: best + (a - b) / 2),
        ("best/2", lambda x, best, a, b, c, d: best + (a - b + c - d) / 2),
        ("rand/1", lambda x, best, a, b, base: base + (a - b) / 2),
        ("rand/2", lambda x, best, a, b, c, d, base: base + (a - b + c - d) / 2),
        ("rand-to-best/1", lambda x, best, a, b, base: base + (best - base + a - b) / 2),
        ("current-to-best/1", lambda x, best, a, b: x + (best - x + a - b) / 2),
    ],
)
def test_the_mutations(name, formula):
    population, donors, found = generation(f"{name}/bin")
    x = population.x
    np.testing.assert_allclose(found, formula(x, x[population.cost.argmin()], *x[donors]))
    assert (np.diff(np.sort([ROWS, *donors], axis=0), axis=0) > 0).all()
    assert np.abs(donors.mean(axis=1) - SIZE / 2).max() < 30


@pytest.mark.parametrize(
    ("crossover", "mean"), [("bin", 1 + 9 * 0.7), ("exp", (1 - 0.7**10) / 0.3)]
)
def test_how_many_coordinates_cross(crossover, mean):
    population, _, found = generation(f"rand/1/{crossover}", 0.7, 10)
    crossed = (found != population.x).sum(axis=1)
    assert crossed.min() >= 1 and crossed.mean() == pytest.approx(mean, abs=0.35)


def test_a_winner_is_a_donor_at_once():
    """With F = 0 and CR = 1 each candidate is a copy of a member, as the members then are."""
    seen = []

    def ever_better(x):
        seen.append(x[0])
        return -len(seen)

    options = {"mutation": 0, "recombination": 1, "maxiter": 3, "popsize": 20, "polish": False}
    differential_evolution(
        jaxde.on_host(ever_better), [(1, 2)], strategy="rand1bin", rng=0, **options
    )
    members = seen[:20]
    for number, candidate in enumerate(seen[20:]):
        assert candidate in members
        members[number % 20] = candidate
    assert len(seen) == 80


def test_problem_6_of_lampinen():
    """As SciPy's test_L6. Over 16 seeds, SciPy ends from 1e-4 to 1e-3 above the optimum."""

    def limits(x):
        return [(x[0] - 5) ** 2 + (x[1] - 5) ** 2 - 100, 82.81 - (x[0] - 6) ** 2 - (x[1] - 5) ** 2]

    result = differential_evolution(
        jaxde.on_host(lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3),
        [(13, 100), (0, 100)],
        strategy="rand1bin",
        constraints=NonlinearConstraint(limits, 0, np.inf),
        tol=1e-7,
        polish=False,
        rng=0,
    )
    assert result.success and result.fun == pytest.approx(-6961.81388, abs=2e-3)
