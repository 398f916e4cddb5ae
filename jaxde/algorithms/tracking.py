"""Several populations that keep up with a landscape that moves."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, Sizes
from jaxde.algorithms.de import DE
from jaxde.algorithms.islands import Islands
from jaxde.algorithms.noise import Reevaluated
from jaxde.algorithms.state import Nested, Proposal
from jaxde.algorithms.wrapper import Wrapper
from jaxde.draws import Draws
from jaxde.operators.population import Context, Members
from jaxde.outcome import Outcome, merit
from jaxde.pytree import rarely, static, take, where

_MOVES = "brownian", "quantum", "entropy"


class _Apart(Islands):
    """Islands of `Reevaluated`, whose answer is the best of theirs."""

    def answer(self, search: Any) -> Members:
        bests = jax.tree.map(lambda a: a[:, 0], search.islands.memory)
        return take(bests, merit(bests.outcome).best()[None])


class _Populations(Wrapper):
    """Populations that are evaluated again in every generation, and start again one by one."""

    populations: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(populations=checks.whole("populations", self.populations, least=2))

    @property
    def wrapped(self) -> _Apart:
        return _Apart(self._one(), self.populations, migrants=0)

    def sizes(self, dimension: int) -> Sizes:
        sizes = super().sizes(dimension)
        # A new start may need every row, so none is ever dropped.
        return dataclasses.replace(sizes, stages=sizes.stages[:1])

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Nested:
        return Nested(self.wrapped.begin(draws, context, example, x0), None)

    def propose(self, draws: Draws, context: Context, search: Nested) -> Proposal:
        return self.wrapped.propose(draws, context, search.inner)

    def update(
        self, draws: Draws, context: Context, search: Nested, proposal: Proposal, outcome: Outcome
    ) -> Nested:
        inner = self.wrapped.update(draws, context, search.inner, proposal, outcome)
        each = inner.islands
        whole = context.turn == self.sizes(context.space.dimension).turns - 1
        due = self._due(context, each) & whole & context.running

        def restarted() -> Any:
            new = self.wrapped.begin(draws, context, outcome, None).islands
            return where(due, new.inner, each.inner)

        # A population's best point outlives its restart, until a new member beats it.
        each = each.replace(inner=rarely(due.any(), restarted, each.inner))
        return Nested(inner.replace(islands=each), None)

    def answer(self, search: Nested) -> Members:
        return self.wrapped.answer(search.inner)

    def _one(self) -> Reevaluated:
        return Reevaluated(self.algorithm)

    def _due(self, context: Context, each: Any) -> Array:
        """Which populations start again after this generation."""
        raise NotImplementedError


class Staggered(_Populations):
    """Populations that start again in turn, at a fixed interval (Price et al. 2005, 4.7.2).

    At any time one is young and wide and another old and precise. Parents are evaluated again in
    every generation, and the best point is that of the latest. It needs no guess at the number of
    peaks, but each start forgets a basin, which `DynDE` does not.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one population.
        populations: How many there are.
        every: The generations that each one lives: about as many as a search takes to converge.
    """

    populations: int = static(default=3)
    _: dataclasses.KW_ONLY
    every: Any = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        check = checks.number if checks.is_traced(self.every) else checks.whole
        self._set(every=check("every", self.every, 2))

    def is_valid(self) -> Any:
        return super().is_valid() & (self.every >= 2)

    def _due(self, context: Context, each: Any) -> Array:
        every, count = jnp.asarray(self.every).astype(jnp.int32), self.populations
        places = jnp.arange(count, dtype=jnp.int32)
        head_starts = places * (every // count) + places * (every % count) // count
        return (context.generation + 1 + head_starts) % every == 0


class DynDE(_Populations):
    """Small populations that each hold one peak of a moving landscape (Mendes and Mohais 2005).

    Of two whose best members are nearer than 1 / (2 populations^(1/D)), in widths of the box, the
    worse starts again. In every generation the worst members of each are moved, so that it never
    collapses, and all are evaluated again, so that no change has to be detected. It suits small
    changes, and has about as many populations as there are peaks.

    Attributes:
        algorithm: Any algorithm. Its population size is that of one population.
        populations: How many there are.
        movers: How many members of each are moved.
        move: "brownian": to the best member plus normal noise. "quantum": to a uniform distance
            from the best, in any direction. "entropy": by normal noise, from where they are.
        radius: The standard deviation of the noise, or the greatest distance, in widths of the box.
    """

    algorithm: Algorithm = DE("best/2/bin", population_size=6, F=0.5, CR=0.5)
    populations: int = static(default=10)
    _: dataclasses.KW_ONLY
    movers: int = static(default=2)
    move: str = "brownian"
    radius: Any = 0.002

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.move, str) and self.move in _MOVES):
            raise ValueError(f"move must be one of {list(_MOVES)}; got {self.move!r}.")
        self._set(
            movers=checks.whole("movers", self.movers, least=0),
            radius=checks.number("radius", self.radius, 0, 1),
        )

    def sizes(self, dimension: int) -> Sizes:
        if self.movers >= (rows := self.algorithm.sizes(dimension).stages[-1]):
            raise ValueError(
                f"movers must be fewer than the {rows} members of a population; got {self.movers}."
            )
        return super().sizes(dimension)

    def is_valid(self) -> Any:
        return super().is_valid() & (self.radius >= 0) & (self.radius <= 1)

    def _one(self) -> Reevaluated:
        return _Moved(self.algorithm, self.movers, self.move, self.radius)

    def _due(self, context: Context, each: Any) -> Array:
        def best(search: Any) -> tuple[Members, Array]:
            row = merit(search.members.outcome).only(search.alive).best()
            return take(search.members, row), search.made >= search.size

        bests, evaluated = jax.vmap(best)(each)
        width = context.box.width
        x = bests.x / jnp.where(width > 0, width, 1)[None]
        reach = 0.5 / self.populations ** (1 / jnp.maximum((width > 0).sum(), 1))
        near = jnp.sum((x[:, None] - x[None, :]) ** 2, axis=-1) < reach**2
        ranks = merit(bests.outcome).ranks()
        outdone = near & (ranks[None, :] < ranks[:, None]) & evaluated[None, :]
        return evaluated & outdone.any(axis=1)


class _Moved(Reevaluated):
    """Moves the worst members just before they are evaluated again."""

    movers: int = static()
    move: str
    radius: Any

    def _parents(self, draws: Draws, context: Context, search: Nested) -> Array:
        x, alive = search.members.x, search.alive
        ranking = merit(search.members.outcome).only(alive)
        steps = draws.normal(x.shape)
        if self.move == "quantum":
            steps *= draws.uniform((len(x), 1)) / jnp.linalg.norm(steps, axis=1, keepdims=True)
        origin = x if self.move == "entropy" else take(x, ranking.best()[None])
        moved = context.box.clip(origin + self.radius * context.box.width[None] * steps)
        return where(ranking.ranks() >= jnp.maximum(alive.sum() - self.movers, 1), moved, x)
