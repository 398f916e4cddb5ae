"""Train a neural policy on noisy episodes: swing up gymnax's pendulum, with no gradient.

The policy is a tanh network with 32 hidden units, 161 weights in all. A candidate's cost is minus
the return of one episode from a random start. All candidates of a generation share that start.

It needs `pip install gymnax`, and with gymnax 0.0.9 `six` too.
"""

import argparse

import gymnax
import jax
import jax.numpy as jnp

import jaxde

ENVIRONMENT, SETTINGS = gymnax.make("Pendulum-v1")
SHAPES = {"hidden": (3, 32), "hidden_bias": (32,), "output": (32, 1), "output_bias": (1,)}


def torque(weights, observation):
    hidden = jnp.tanh(observation @ weights["hidden"] + weights["hidden_bias"])
    return SETTINGS.max_torque * jnp.tanh(hidden @ weights["output"] + weights["output_bias"])


def episode_cost(weights, key):
    def step(now, key):
        observation, state = now
        action = torque(weights, observation)
        observation, state, reward, *_ = ENVIRONMENT.step_env(key, state, action, SETTINGS)
        return (observation, state), reward

    keys = jax.random.split(key, SETTINGS.max_steps_in_episode + 1)
    _, rewards = jax.lax.scan(step, ENVIRONMENT.reset_env(keys[0], SETTINGS), keys[1:])
    return -rewards.sum()


@jax.jit
def fresh_return(weights):
    """The mean over episodes that the search has never seen."""
    keys = jax.random.split(jax.random.key(2**31 - 1), 256)
    return -jax.vmap(episode_cost, (None, 0))(weights, keys).mean()


def train(episodes=20_000, reach=3.0, shared_key=True, **options):
    """The weights lie within `reach` of 0. At 1 the units are too nearly linear for the best."""
    weights = {name: jaxde.Real(-reach, reach, shape=shape) for name, shape in SHAPES.items()}
    fun = jaxde.noisy(episode_cost, shared_key=shared_key)
    return jaxde.minimize(fun, weights, max_evaluations=episodes, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the episodes")
    parser.add_argument("--key", type=int, default=0)
    options = parser.parse_args()
    result = train(2000 if options.quick else 20_000, key=options.key)
    print(f"Return as the search estimates it: {-result.fun:.0f}")
    print(f"Return in fresh episodes:          {fresh_return(result.x):.0f}")


if __name__ == "__main__":
    main()
