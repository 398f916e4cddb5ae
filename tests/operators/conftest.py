"""Pools made by hand, so that a part can be called without a run."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxde import Outcome, Real
from jaxde._core import Budget
from jaxde._space import as_space
from jaxde.extend import Fitness
from jaxde.operators import Contest, Context, Draws, Members, Pool


class Lab:
    @staticmethod
    def jit(function):
        """These programs run for less time than it takes to optimize them."""
        return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})

    @staticmethod
    def context(space, generation=1, generations=None, **rest):
        space, budget = as_space(space), Budget(generations=generations)
        return Context(space, space.box(), budget, jnp.int32(generation), 0, jnp.int32(0), **rest)

    @classmethod
    def pool(cls, x, costs=None, *, F=0.5, CR=0.5, size=None, window=None, space=None, **when):
        """By default the first member is the best. With `size`, the later rows are dead."""
        x = jnp.asarray(x, float)
        costs = jnp.asarray(np.arange(len(x)) if costs is None else costs, float)
        context = cls.context(space or Real(0, 10, shape=x.shape[1]), **when)
        merit = Fitness(costs) if size is None else Fitness(costs).only(np.arange(len(x)) < size)
        size = len(x) if size is None else jnp.int32(size)
        window = None if window is None else jnp.asarray(window, jnp.int32)
        return Pool(Members(x, Outcome(costs)), size, merit, context, window, {"F": F, "CR": CR})

    @staticmethod
    def contest(pool, x, costs):
        tried, rival = pool.of_targets(pool.alive), pool.of_targets(pool.merit)
        merit = Fitness(jnp.asarray(costs, float)).only(tried)
        candidates = Members(jnp.asarray(x, float), Outcome(merit.cost))
        no_worse, improved = tried & ~rival.beats(merit), tried & merit.beats(rival)
        fresh = jnp.zeros_like(tried)
        return Contest(candidates, merit, fresh, tried, no_worse, improved, merit.gain_over(rival))

    @classmethod
    def once(cls, function, *arguments):
        """`function(draws, *arguments)` as one program, which is cheaper than one for each step."""
        seed = np.uint32([int(os.environ.get("JAXDE_KEY", 0)), 7])
        program = cls.jit(lambda seed, *arguments: function(Draws(seed), *arguments))
        return jax.device_get(program(seed, *arguments))

    @classmethod
    def repeat(cls, function, times=6000):
        """`function(draws)` for many seeds, stacked on a first axis."""
        if times == 1:
            return jax.tree.map(lambda a: a[None], cls.once(function))
        generator = np.random.default_rng(int(os.environ.get("JAXDE_KEY", 0)))
        seeds = generator.integers(2**32, size=(times, 2), dtype=np.uint32)
        return jax.device_get(cls.jit(jax.vmap(lambda seed: function(Draws(seed))))(seeds))

    @classmethod
    def call(cls, part, x, *arguments, times=6000, **pool):
        """`part(draws, pool, *arguments)` for many seeds."""
        arguments = [np.asarray(one, float) for one in arguments]
        return cls.repeat(
            lambda draws: part(draws, cls.pool(x, **pool), *map(jnp.asarray, arguments)), times
        )

    @staticmethod
    def assert_shares(drawn, expected):
        """The values or rows drawn are those of `expected`: a dict of weights, or equal ones."""
        weights = expected if isinstance(expected, dict) else dict.fromkeys(expected, 1)
        values, counts = np.unique(drawn, axis=0, return_counts=True)
        seen = [tuple(value) if np.ndim(value) else value for value in values.tolist()]
        assert set(seen) == set(weights)
        if len(seen) > 1:
            shares = np.array([weights[value] for value in seen]) / sum(weights.values())
            assert scipy.stats.chisquare(counts, shares * counts.sum()).pvalue > 1e-4

    @staticmethod
    def assert_law(drawn, law):
        assert scipy.stats.kstest(np.ravel(drawn), law.cdf).pvalue > 1e-4


@pytest.fixture(scope="session")
def lab():
    return Lab
