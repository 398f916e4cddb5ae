"""Write the random words of a run to standard output, without end, for a battery of tests.

    python benchmarks/random_stream.py | dieharder -g 200 -a

The words are those that `DE` draws, in its order: call after call, trial after trial, generation
after generation. The population is tiny, so that neighbors in the stream often come from different
calls, phases, trials and generations.
"""

import argparse
import itertools
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde import operators

MEMBERS, DIMENSION, TRIALS = 5, 3, 4
GENERATIONS_PER_WRITE = 1024
SOURCES = {"Draws": operators.Draws, "JaxDraws": operators.JaxDraws}


def words_of_generation(source: type, key: int, trial: jax.Array, generation: jax.Array):
    """Every word that one trial draws in one generation."""
    drawn = []

    class Tapped(source):
        def bits(self, shape=()):
            drawn.append(super().bits(shape))
            return drawn[-1]

    algorithm = jaxde.DE(population_size=MEMBERS, draws=Tapped)
    state = algorithm.init(key, jaxde.Real(0, 1, shape=DIMENSION), trial=trial)
    drawn.clear()
    jaxde.step(algorithm, jnp.sum, state.replace(asks=generation))
    return jnp.concatenate([words.ravel() for words in drawn])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--source", choices=SOURCES, default="Draws")
    parser.add_argument("--key", type=int, default=0)
    options = parser.parse_args()
    if sys.stdout.isatty():
        parser.error("the output is binary and has no end; pipe it into dieharder -g 200")

    @jax.jit
    @jax.vmap
    def words(generation: jax.Array) -> jax.Array:
        return jax.vmap(
            lambda trial: words_of_generation(
                SOURCES[options.source], options.key, trial, generation
            )
        )(jnp.arange(TRIALS))

    try:
        for first in itertools.count(0, GENERATIONS_PER_WRITE):
            generations = np.arange(first, first + GENERATIONS_PER_WRITE).astype(np.int32)
            sys.stdout.buffer.write(np.asarray(words(generations)).tobytes())
    except BrokenPipeError:
        # The reader has enough. Python would fail again when it flushes on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


if __name__ == "__main__":
    main()
