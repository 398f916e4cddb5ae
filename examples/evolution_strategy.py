"""An algorithm that is no DE: an evolution strategy that learns the shape of a valley."""

import jax.numpy as jnp
from jax import Array

import jaxde
from jaxde.extend import Algorithm, Context, Draws, Outcome, Population, Proposal, Sizes, static
from jaxde.operators import Members, uniform

Search = Population[Array]  # its memory is the matrix A


class EvolutionStrategy(Algorithm[Search]):
    """Candidates are mean + z A for normal z. A grows along the z that did well."""

    population_size: int = static(default=16)
    rate: float = 0.5

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(self.population_size)

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Search:
        x = uniform(draws, context, self.population_size)
        return Population.first(x, example, x0, memory=jnp.diag(context.box.width / 4))

    def propose(self, draws: Draws, context: Context, search: Search) -> Proposal:
        x, z = search.members.x, draws.normal(search.members.x.shape)
        # The members' mean follows x0 and migrants too. Offsets keep rounding from moving it.
        mean = x[:1] + jnp.sum(weights(search.members) * (x - x[:1]), axis=0, keepdims=True)
        return search.proposal(context, mean + z @ search.memory, notes=z)

    def update(
        self, draws: Draws, context: Context, search: Search, proposal: Proposal, outcome: Outcome
    ) -> Search:
        candidates, z = Members(proposal.x, outcome), proposal.notes
        gradient = z.T @ ((weights(candidates) - 1 / len(z)) * z)
        change = self.rate / context.space.dimension * gradient @ search.memory
        return search.updated(candidates, survivors=candidates, memory=search.memory + change)


def weights(members: Members) -> Array:
    """A column that adds up to 1: falling with the rank, and 0 for the worse half."""
    ranks = members.fitness.ranks()[:, None]
    falling = jnp.maximum(jnp.log((len(ranks) / 2 + 1) / (ranks + 1)), 0)
    return falling / falling.sum()


if __name__ == "__main__":
    problem = jaxde.problems.rosenbrock(5)
    print(jaxde.minimize(problem.fun, problem.space, algorithm=EvolutionStrategy(), target=1e-6))
