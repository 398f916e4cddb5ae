"""A controller that makes a one-legged robot hop to a commanded height.

The leg is a damped spring that pushes only while it touches the ground. A small network, whose
weights are a pytree, sets its length. Every rollout draws its own command, mass, starting height
and sensor noise, so no two evaluations agree. The robot is simulated.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

DT, STEPS = 0.01, 400  # s
GRAVITY, STIFFNESS, DAMPING, STROKE = 9.81, 300.0, 2.0, 0.1  # SI units
LOWEST, HIGHEST = 0.2, 0.8  # commands, in m
HIDDEN = 4
SPACE = {
    "hidden": {"w": jaxde.Real(-3, 3, shape=(HIDDEN, 3)), "b": jaxde.Real(-3, 3, shape=HIDDEN)},
    "output": {"w": jaxde.Real(-3, 3, shape=HIDDEN), "b": jaxde.Real(-3, 3)},
}


def policy(weights, senses):
    hidden, output = weights["hidden"], weights["output"]
    units = jnp.tanh(jnp.sum(hidden["w"] * senses[None], axis=1) + hidden["b"])
    return STROKE * jnp.tanh(jnp.sum(output["w"] * units) + output["b"])


def rollout(weights, luck):
    """How far the top of the latest hop is from the command, on average over the second half."""
    command = LOWEST + (HIGHEST - LOWEST) * luck[0, 0]
    mass, start = 0.9 + 0.2 * luck[0, 1], 0.2 + 0.6 * luck[0, 2]

    def step(state, noise):
        height, speed, top = state
        senses = jnp.stack([5 * height, speed / 3, 4 * command - 2]) + noise
        squeeze = policy(weights, senses) - height
        push = jnp.maximum(STIFFNESS * squeeze - DAMPING * speed, 0)
        new_speed = speed + DT * (jnp.where(height < 0, push, 0) / mass - GRAVITY)
        top = jnp.where((speed > 0) & (new_speed <= 0), height, top)
        return (height + DT * new_speed, new_speed, top), top

    _, tops = jax.lax.scan(step, (start, jnp.zeros(()), start), 0.1 * (luck[1:] - 0.5))
    return jnp.mean(jnp.abs(tops[STEPS // 2 :] - command))


@jax.jit
def mean_error(weights, luck):
    return jax.vmap(rollout, (None, 0))(weights, luck).mean()


@jaxde.noisy
def cost(weights, key):
    # One draw for all eight rollouts, since every call of jax.random adds to the compilation.
    return mean_error(weights, jax.random.uniform(key, (8, STEPS + 1, 3)))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a short search, for a rough controller"
    )
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    result = jaxde.minimize(
        cost,
        SPACE,
        algorithm=jaxde.SHADE(population_size=50),
        key=options.key,
        max_evaluations=4000 if options.quick else 40_000,
    )
    error = mean_error(result.x, np.random.default_rng(0).uniform(size=(1000, STEPS + 1, 3)))
    deaf = (HIGHEST - LOWEST) / 4  # the least mean error of a robot that ignores the command
    print(f"mean error {100 * result.fun:.1f} cm by the search's own last estimate")
    print(f"mean error {100 * error:.1f} cm in 1000 new rollouts")
    print(f"ignoring the command costs at least {100 * deaf:.0f} cm")

    goal = deaf if options.quick else deaf / 2
    if not error < goal:
        raise SystemExit(f"The error is not under {100 * goal:.0f} cm.")


if __name__ == "__main__":
    main()
