"""Three DEs for the travelling salesman (Price et al. 2005, 4.4), two of them as custom mutations.

The cities are a grid of 5 by 6, one apart, so the shortest tour has length 30. A `Permutation` is
a row of real keys inside: each mutation sorts them into tours, and turns its result back into keys.
"""

import argparse
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde.operators import Draws, Pool

CITIES = np.array([(x, y) for x in range(5) for y in range(6)], float)


def length(tour: jax.Array) -> jax.Array:
    stops = jnp.asarray(CITIES)[tour]
    return jnp.linalg.norm(stops - jnp.roll(stops, 1, axis=0), axis=1).sum()


def donor_tours(draws: Draws, pool: Pool) -> list[jax.Array]:
    return [jnp.argsort(keys, axis=1) for keys in pool.donors(draws, 3)]


def as_keys(tours: jax.Array) -> jax.Array:
    return (jnp.argsort(tours, axis=1) + 0.5) / tours.shape[1]


def permuted(base: jax.Array, one: jax.Array, other: jax.Array, undone: jax.Array) -> jax.Array:
    """The base under the permutation that turns `one` into `other`, less the places `undone`."""

    def undo(place: jax.Array, ones: jax.Array) -> jax.Array:
        swapped = jnp.where(ones == place, ones[place], ones).at[place].set(place)
        return jnp.where(undone[place], swapped, ones)

    ones = jnp.argsort(one)[other]  # the column of the 1 in each row of the matrix
    return base[jax.lax.fori_loop(0, len(base), undo, ones)]


@dataclasses.dataclass(frozen=True)
class PermutationMatrix:
    """The difference of two tours is a permutation. F is the share of it that is kept."""

    donors = 3

    def __call__(self, draws: Draws, pool: Pool) -> jax.Array:
        undone = ~draws.chance(pool.F, pool.shape)
        return as_keys(jax.vmap(permuted)(*donor_tours(draws, pool), undone))


def adjacency(tour: jax.Array) -> jax.Array:
    places = jnp.argsort(tour)
    apart = jnp.abs(places[:, None] - places[None, :])
    return (apart == 1) | (apart == len(tour) - 1)


def walk(links: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The way along the links from city 0, and whether they form one tour."""
    cities = jnp.arange(len(links))
    low = jnp.where(links, cities[None], len(links) - 1).min(axis=1)
    high = jnp.where(links, cities[None], 0).max(axis=1)

    def go(last_two: tuple[jax.Array, jax.Array], _: None) -> tuple:
        before, here = last_two
        return (here, jnp.where(low[here] == before, high[here], low[here])), here

    _, tour = jax.lax.scan(go, (high[0], cities[0]), length=len(links))
    # Two links at every city could also be several loops.
    return tour, (links.sum(axis=1) == 2).all() & (tour[1:] != 0).all()


def exchanged(tour: jax.Array, scores: jax.Array, inner: jax.Array) -> jax.Array:
    """A 2-exchange at the two cities of highest score that are not linked."""
    places, scores = jnp.arange(len(tour)), scores[tour]
    first = scores.argmax()
    apart = jnp.abs(places - first)
    second = jnp.where((apart > 1) & (apart < len(tour) - 1), scores, -1).argmax()
    start, end = jnp.minimum(first, second) + inner, jnp.maximum(first, second) - inner
    return tour[jnp.where((start <= places) & (places <= end), start + end - places, places)]


@dataclasses.dataclass(frozen=True)
class AdjacencyMatrix:
    """The difference of two tours is the links that only one has, and it is added modulo 2.

    Where that gives no new tour, the base gets a 2-exchange: with probability `guided` at cities
    that the difference touches, and else anywhere.
    """

    guided: float = 0.6
    donors = 3

    def __call__(self, draws: Draws, pool: Pool) -> jax.Array:
        base, one, other = donor_tours(draws, pool)
        difference = jax.vmap(adjacency)(one) ^ jax.vmap(adjacency)(other)
        summed, is_tour = jax.vmap(walk)(jax.vmap(adjacency)(base) ^ difference)
        touched = difference.any(axis=2)
        scores = draws.uniform(pool.shape) + touched * draws.chance(self.guided, (pool.count, 1))
        repaired = jax.vmap(exchanged)(base, scores, draws.integers(2, pool.count))
        return as_keys(jnp.where((is_tour & touched.any(axis=1))[:, None], summed, repaired))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs")
    evaluations, trials = (5000, 2) if parser.parse_args().quick else (100_000, 10)
    plain = jaxde.DE("rand/1/none", population_size=100)
    algorithms = {
        "Real keys, rand/1/bin": jaxde.DE(population_size=100, F=0.5, CR=0.1),
        "Permutation matrix": plain.replace(mutation=PermutationMatrix(), F=0.1),
        "Adjacency matrix": plain.replace(mutation=AdjacencyMatrix()),
    }
    print("| Mutation | Mean length | Shortest |\n|---|--:|--:|")
    for label, algorithm in algorithms.items():
        runs = jaxde.minimize(
            length,
            jaxde.Permutation(len(CITIES)),
            algorithm=algorithm,
            max_evaluations=evaluations,
            trials=trials,
        )
        print(f"| {label} | {runs.fun.mean():.2f} | {runs.fun.min():.2f} |", flush=True)


if __name__ == "__main__":
    main()
