"""The spread of a population that is made of several."""

import itertools

import jax
import numpy as np
import pytest

import jaxde
from jaxde import minimize, stats

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_the_spread_of_islands_is_that_of_their_living_members():
    shrinking = jaxde.DE(population_size=20, resize=jaxde.operators.LinearShrinking(12))
    runs = minimize(bowl, BOX, algorithm=jaxde.Islands(shrinking, 2), max_generations=20, trials=2)
    for k in range(2):
        search = jax.tree.map(lambda a: a[k], runs.state).search  # noqa: B023
        x = np.asarray(search.members.x)[np.asarray(search.alive)]
        distances = [np.abs(a - b).mean() / 10 for a, b in itertools.combinations(x, 2)]
        assert len(x) == 24
        assert stats.diversity(runs)[k] == pytest.approx(np.mean(distances), rel=1e-4)
        radius = np.linalg.norm(x - x.mean(axis=0), axis=1).max()
        assert stats.p_measure(runs)[k] == pytest.approx(radius, rel=1e-4)
