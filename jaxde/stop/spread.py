"""Rules that fire when the members have drawn together."""

import dataclasses
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde.core import Context, Rule, Search
from jaxde.fields import Fraction, NonNegative, one_of
from jaxde.outcome import violation


class Spread(Rule[None]):
    """The members differ by at most `below`.

    On the cost this is the best of Zielinski's criteria: take a tenth of the accuracy that you
    want. It fires at once on a plateau; against that, add `& Spread(below, of="distance")`.

    Attributes:
        of: What is measured.
            "cost": max(cost) - min(cost), and every member must be feasible (Diff).
            "distance": the greatest from the best member (MaxDist).
            "diameter": the greatest between any two members.
            "deviation": the standard deviation of the members about their mean.
            "norm": that of their distances from the origin (StdDev), blind to a spread around it.
        share: Look only at this share of the members, the best, and at least two. They must be
            feasible (MaxDistQuick, StdDevQuick).
    """

    below: NonNegative
    _: dataclasses.KW_ONLY
    of: Annotated[str, one_of("cost", "distance", "diameter", "deviation", "norm")] = "cost"
    share: Fraction | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (f"Spread({self.of}{'' if self.share is None else ' of the best'})",)

    def check(
        self, memory: None, context: Context, before: Search, after: Search
    ) -> tuple[None, Array]:
        outcome, chosen = after.members.outcome, after.alive
        if self.share is not None:
            count = jnp.maximum(_count(self.share, after), 2)
            chosen &= after.fitness.ranks() < count
        fires = after.is_evaluated & (self._measure(after, chosen) <= self.below)
        if self.of == "cost" or self.share is not None:
            fires &= jnp.all(violation(outcome) == 0, where=chosen)
        return None, fires

    def _measure(self, search: Search, chosen: Array) -> Array:
        if self.of == "cost":
            cost = search.members.cost
            return jnp.where(chosen, cost, -jnp.inf).max() - jnp.where(chosen, cost, jnp.inf).min()
        # From a member, the offsets keep the digits that a mean of large coordinates would lose.
        x = search.members.x if self.of == "norm" else _from_best(search)
        if self.of == "deviation":
            return jnp.sqrt(jnp.var(x, axis=0, ddof=1, where=chosen[:, None]).sum())
        if self.of == "diameter":
            distances = jnp.linalg.norm(x[:, None] - x[None], axis=-1)
            return jnp.where(chosen[:, None] & chosen[None], distances, 0).max()
        lengths = jnp.linalg.norm(x, axis=1)
        if self.of == "norm":
            return jnp.std(lengths - lengths[jnp.argmax(chosen)], ddof=1, where=chosen)
        return jnp.where(chosen, lengths, 0).max()


class Agreement(Rule[None]):
    """In every coordinate, at least `share` of the members are within `within` of the best one.

    This is the percent-converged rule in Price et al. (2005, 7.4). Stragglers do not delay it.
    """

    within: NonNegative
    share: Fraction = 0.9

    def check(
        self, memory: None, context: Context, before: Search, after: Search
    ) -> tuple[None, Array]:
        near = (jnp.abs(_from_best(after)) <= self.within) & after.alive[:, None]
        return None, after.is_evaluated & (near.sum(axis=0) >= _count(self.share, after)).all()


def _count(share: Fraction, search: Search) -> Array:
    # Rounding can put a product such as 0.3 * 50 just above the whole number that is meant.
    return jnp.ceil(share * search.size * (1 - 1e-6))


def _from_best(search: Search) -> Array:
    return search.members.x - search.best.x
