"""Mutations: `mutation(draws, pool)` returns a mutant for each target, or `Mutants`.

A mutation may have an attribute `donors`, the number of members it needs besides the target.
"""

from typing import NamedTuple

from jax import Array

from jaxde import checks
from jaxde.draws import Draws
from jaxde.operators.pool import Pool
from jaxde.pytree import Settings, static


class Mutants(NamedTuple):
    """Mutants with their base vectors, which some repairs use. Else the targets stand in."""

    x: Array
    base: Array


class Differential(Settings):
    """base + F (best - base) + F (a - b + c - d + ...), the second term only if `to_best`."""

    base: str = "rand"
    differences: int = static(default=1)
    to_best: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(differences=checks.whole("differences", self.differences))

    @property
    def donors(self) -> int:
        return 2 * self.differences + (self.base == "rand")

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        donors = pool.donors(draws, self.donors)
        if self.base == "rand":
            base = donors.pop()
        else:
            base = pool.best if self.base == "best" else pool.targets
        step = sum(a - b for a, b in zip(donors[::2], donors[1::2], strict=True))
        if self.to_best:
            step += pool.best - base
        return Mutants(base + pool.F * step, base)
