"""Statistics and plots of an algorithm that is no DE, and so has no F or CR."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxde
from jaxde import plot, problems, stats
from jaxde.extend import Algorithm, Members, Population, Sizes

SPHERE = problems.sphere(2).with_range(-1, 1)
OPTIONS = {"target": 1e-3, "max_generations": 30, "trials": 3}


class Walkers(Algorithm):
    step: float = 0.1
    pull: float = 0.5

    def sizes(self, dimension):
        return Sizes(8)

    def begin(self, draws, context, example, x0):
        x = context.box.start_low[None] + draws.uniform((8, 2)) * context.box.width[None]
        return Population.first(x, example, x0, None)

    def propose(self, draws, context, search):
        x = search.members.x + self.pull * (search.best.x - search.members.x)
        return search.proposal(context, x + self.step * draws.normal(x.shape))

    def update(self, draws, context, search, proposal, outcome):
        candidates = Members(proposal.x, outcome)
        return search.updated(candidates, search.members.fittest(8, candidates), None)


def axes():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def runs():
    return jaxde.minimize(SPHERE.fun, SPHERE.space, algorithm=Walkers(), history=True, **OPTIONS)


@pytest.fixture(scope="module")
def swept():
    grid = {"step": [0.05, 0.1], "pull": [0.2, 0.5]}
    return stats.sweep(SPHERE.fun, SPHERE.space, grid, algorithm=Walkers(), **OPTIONS)


@pytest.mark.slow
def test_statistics_and_plots_need_no_de(runs, swept):
    assert np.isfinite(stats.runtimes(runs, [0.1])).all()
    assert stats.success_rate(swept).value.shape == (2, 2)
    assert stats.diversity(swept).shape == (2, 2, 3)
    assert jnp.isfinite(stats.p_measure(runs)).all()
    assert stats.Comparison({"sphere": {"a": runs, "b": runs}}).rows[1]["verdict"] == "unclear"
    assert plot.convergence(runs, ax=axes()).lines
    assert plot.runtime_distribution(runs, ax=axes()).lines
    assert plot.portrait(swept, ax=axes()).collections
    assert plot.population(SPHERE.fun, SPHERE.space, runs.best(), ax=axes()).collections


@pytest.mark.slow
def test_adaptation_says_that_it_needs_a_de(runs):
    with pytest.raises(ValueError, match="Only a DE has F and CR"):
        plot.adaptation(runs, ax=axes())


def test_a_sweep_has_every_attribute_of_its_result(swept):
    names = {name for name in dir(swept.result) if not name.startswith("_")}
    assert names <= set(dir(stats.Sweep))
    assert all(getattr(swept, name) is value for name, value in vars(swept.result).items())
    assert swept.population_mask.shape == (*swept.message.shape, 8)
