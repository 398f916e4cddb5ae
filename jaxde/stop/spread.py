"""Rules that fire when the members have drawn together."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.operators.population import Context
from jaxde.outcome import merit, violation
from jaxde.stop.rule import Rule, check_choice

_MEASURES = "cost", "distance", "diameter", "deviation", "norm"


class Spread(Rule):
    """The members differ by at most `below`.

    On the cost this is the best of Zielinski's criteria: take a tenth of the accuracy that you
    want. It fires at once on a plateau; against that, add `& Spread(below, of="distance")`.

    Attributes:
        of: What is measured.
            "cost": the worst less the best, all being feasible (Diff).
            "distance": the greatest from the best member (MaxDist).
            "diameter": the greatest between any two members.
            "deviation": the standard deviation of the members about their mean.
            "norm": that of their distances from the origin (StdDev), blind to a spread around it.
        share: Look only at this share of the members, the best, and at least two. They must be
            feasible (MaxDistQuick, StdDevQuick).
    """

    below: Any
    _: dataclasses.KW_ONLY
    of: str = "cost"
    share: Any = None

    def __post_init__(self) -> None:
        check_choice("of", self.of, _MEASURES)
        share = None if self.share is None else checks.number("share", self.share, 0, 1)
        self._set(below=checks.number("below", self.below, 0), share=share)

    @property
    def names(self) -> tuple[str, ...]:
        return (f"Spread({self.of}{'' if self.share is None else ' of the best'})",)

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        outcome, chosen = after.members.outcome, after.alive
        if self.share is not None:
            count = jnp.maximum(_count(self.share, after), 2)
            chosen &= merit(outcome).only(chosen).ranks() < count
        fires = _is_evaluated(after) & (self._measure(after, chosen) <= self.below)
        if self.of == "cost" or self.share is not None:
            fires &= jnp.all(violation(outcome) == 0, where=chosen)
        return None, fires

    def _measure(self, search: Any, chosen: Array) -> Array:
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


class Agreement(Rule):
    """In every coordinate, at least `share` of the members are within `within` of the best one.

    This is the percent-converged rule in Price et al. (2005, 7.4). Stragglers do not delay it.
    """

    within: Any
    share: Any = 0.9

    def __post_init__(self) -> None:
        self._set(
            within=checks.number("within", self.within, 0),
            share=checks.number("share", self.share, 0, 1),
        )

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        near = (jnp.abs(_from_best(after)) <= self.within) & after.alive[:, None]
        return None, _is_evaluated(after) & (near.sum(axis=0) >= _count(self.share, after)).all()


def _is_evaluated(search: Any) -> Array:
    """False just after a restart."""
    return search.made >= search.size


def _count(share: Any, search: Any) -> Array:
    # Rounding can put a product such as 0.3 * 50 just above the whole number that is meant.
    return jnp.ceil(share * search.size * (1 - 1e-6))


def _from_best(search: Any) -> Array:
    members = search.members
    return members.x - members.x[merit(members.outcome).only(search.alive).best()][None]
