"""F and CR that each member carries, and that live on only with a successful candidate."""

import jax.numpy as jnp
from jax import Array

from jaxde.core import Draws
from jaxde.operators.pool import Pool, distinct
from jaxde.operators.slots import Adaptive
from jaxde.pytree import take
from jaxde.types import Fraction, NonNegative


class Inherited(Adaptive[None]):
    """A candidate has its target's F and CR, or now and then new ones (Brest et al. 2006).

    They start at 0.5 and 0.9. A new F is uniform on (0.1, 1), and a new CR on (0, 1).

    Attributes:
        change: The probability of a new value, for each of the two on its own.
    """

    change: Fraction = 0.1

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        return {"F": jnp.full(rows, 0.5), "CR": jnp.full(rows, 0.9)}

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        own = pool.of_targets(pool.members.traits)

        def varied(name: str, least: float) -> Array:
            new = draws.uniform(pool.count, least, 1.0)
            return jnp.where(draws.chance(self.change, pool.count), new, own[name])

        return {"F": varied("F", 0.1), "CR": varied("CR", 0.0)}


class Evolved(Adaptive[None]):
    """F and CR mutate as the members do: p = p0 + Normal(0, s) (p1 - p2), from three donors.

    They start uniform on (0, 1), and a value outside is folded back in.

    Attributes:
        F_spread, CR_spread: The s of each.
    """

    F_spread: NonNegative = 0.5
    CR_spread: NonNegative = 1.0

    def traits(self, draws: Draws, rows: int) -> dict[str, Array]:
        return {"F": draws.uniform(rows), "CR": draws.uniform(rows)}

    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        def mutated(name: str, spread: NonNegative) -> Array:
            rows = distinct(draws, pool.size, 3, [pool.indices])
            base, a, b = (take(pool.members.traits[name], row) for row in rows)
            value = base + spread * draws.normal(pool.count) * (a - b)
            return 1 - jnp.abs(value % 2 - 1)

        return {"F": mutated("F", self.F_spread), "CR": mutated("CR", self.CR_spread)}
