"""Policy search on noisy episodes: the return, in fresh ones, of the policy that each method gives.

The problem is that of examples/policy_search.py. jaxde keeps the weights in [-3, 3], or if "narrow"
in [-1, 1]. evosax has no bounds, and reports the mean of its distribution.
"""

import argparse
import functools
import pathlib
import runpy

import jax
import jax.numpy as jnp
import numpy as np
from harness.markdown import print_header, print_row

import jaxde

EXAMPLE = runpy.run_path(str(pathlib.Path(__file__).parents[1] / "examples" / "policy_search.py"))
MEMBERS = 64


def with_jaxde(seed: int, episodes: int, **options):
    return EXAMPLE["train"](episodes, key=seed, **options).x


@functools.partial(jax.jit, static_argnums=1)
def with_evosax(seed: int, episodes: int):
    from evosax.algorithms import Sep_CMA_ES

    zeros = {name: jnp.zeros(shape) for name, shape in EXAMPLE["SHAPES"].items()}
    strategy = Sep_CMA_ES(MEMBERS, zeros)
    settings = strategy.default_params

    def generation(state, key):
        for_ask, for_episode, for_tell = jax.random.split(key, 3)
        members, state = strategy.ask(for_ask, state, settings)
        costs = jax.vmap(EXAMPLE["episode_cost"], (0, None))(members, for_episode)
        return strategy.tell(for_tell, members, costs, state, settings)[0], None

    keys = jax.random.split(jax.random.key(seed), episodes // MEMBERS + 1)
    state = strategy.init(keys[0], zeros, settings)
    return strategy.get_mean(jax.lax.scan(generation, state, keys[1:])[0])


METHODS = {
    "Auto": with_jaxde,
    "Auto-narrow": functools.partial(with_jaxde, reach=1.0),
    "Auto-own-keys": functools.partial(with_jaxde, shared_key=False),
    "RandomSearch": functools.partial(with_jaxde, algorithm=jaxde.RandomSearch()),
    "evosax-sep-cma": with_evosax,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--episodes", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=11)
    options = parser.parse_args()
    print_header("Method", "Median return", "Best", "Worst")
    for name in options.methods:
        policies = (METHODS[name](seed, options.episodes) for seed in range(options.runs))
        returns = [EXAMPLE["fresh_return"](policy) for policy in policies]
        print_row(name, *(f"{of(returns):.0f}" for of in (np.median, np.max, np.min)))


if __name__ == "__main__":
    main()
