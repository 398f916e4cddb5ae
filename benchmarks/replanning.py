"""Model predictive control: swing a pendulum up, with a new plan of 30 torques at every step.

Each plan begins from the last one, and has five generations of 64 candidates. The figure is the
cost of an episode of 100 steps. The cross-entropy method has the same warm start and first step.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from harness.markdown import print_header, print_row

import jaxde

HORIZON, WIDTH, GENERATIONS, STEPS, TORQUE = 30, 64, 5, 100, 2.0
STEP_SIZE = 0.2


def move(state, torque):
    angle, speed = state
    cost = ((angle + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
    return (angle + 0.05 * speed, speed), cost


def cost_of(plan, state):
    return jax.lax.scan(move, state, plan)[1].sum()


def with_jaxde(algorithm):
    def replan(key, plan, state):
        options = {"x0": plan, "args": (state,), "key": key, "max_generations": GENERATIONS - 1}
        space = jaxde.Real(-TORQUE, TORQUE, shape=HORIZON)
        return jaxde.minimize(cost_of, space, algorithm=algorithm, **options).x

    return replan


def cross_entropy(key, plan, state):
    def generation(normal, key):
        plans = normal[0] + normal[1] * jax.random.normal(key, (WIDTH, HORIZON))
        plans = jnp.clip(plans, -TORQUE, TORQUE)
        elite = plans[jnp.argsort(jax.vmap(cost_of, (0, None))(plans, state))[: WIDTH // 8]]
        return (elite.mean(axis=0), elite.std(axis=0)), None

    first = plan, jnp.full(HORIZON, STEP_SIZE * 2 * TORQUE)
    return jax.lax.scan(generation, first, jax.random.split(key, GENERATIONS))[0][0]


METHODS = {
    "`Auto`": with_jaxde(jaxde.Auto(batch_size=WIDTH)),
    "`Auto` with a step size": with_jaxde(jaxde.Auto(batch_size=WIDTH, step_size=STEP_SIZE)),
    "`MAES` with a step size": with_jaxde(jaxde.MAES(WIDTH, STEP_SIZE)),
    "The cross-entropy method": cross_entropy,
}


def episode(replan, key):
    def step(carry, key):
        plan = replan(key, *carry)
        state, cost = move(carry[1], plan[0])
        return (jnp.append(plan[1:], 0), state), cost

    start = jnp.zeros(HORIZON), (jnp.array(jnp.pi), jnp.array(0.0))
    return jax.lax.scan(step, start, jax.random.split(key, STEPS))[1].sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=32)
    keys = jax.random.split(jax.random.key(0), parser.parse_args().episodes)
    print_header("Method", "Median cost", "Worst")
    for name, replan in METHODS.items():
        costs = jax.jit(jax.vmap(lambda key, replan=replan: episode(replan, key)))(keys)
        print_row(name, f"{np.median(costs):.0f}", f"{np.max(costs):.0f}")


if __name__ == "__main__":
    main()
