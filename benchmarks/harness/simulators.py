"""Two objectives that are real work, in plain JAX: a policy's rollout and an ODE's misfit."""

import jax
import jax.numpy as jnp
import numpy as np

STEPS, STEP = 200, 0.05
POLICY = {"hidden": (3, 32), "hidden_bias": (32,), "output": (32,), "output_bias": ()}
RATES = np.array([1.1, 0.4, 0.1, 0.4], np.float32)


def rollout(weights, key):
    """The cost of an episode in which a network with 161 weights is to swing a pendulum up."""

    def step(state, _):
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed])
        hidden = jnp.tanh(seen @ weights["hidden"] + weights["hidden_bias"])
        torque = 2 * jnp.tanh(hidden @ weights["output"] + weights["output_bias"])
        cost = 2 * (1 - seen[0]) + 0.1 * speed**2 + 0.001 * torque**2
        speed = jnp.clip(speed + STEP * (15 * seen[1] + 3 * torque), -8, 8)
        return (angle + STEP * speed, speed), cost

    start = jax.random.uniform(key, (2,), minval=-1, maxval=1)
    return jax.lax.scan(step, (jnp.pi * start[0], start[1]), length=STEPS)[1].sum()


def populations(rates):
    """Prey and predators over time, by Lotka and Volterra's equations and Runge-Kutta steps."""

    def slope(y):
        return y * jnp.stack([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])

    def step(y, _):
        a = slope(y)
        b = slope(y + STEP / 2 * a)
        c = slope(y + STEP / 2 * b)
        y = y + STEP / 6 * (a + 2 * b + 2 * c + slope(y + STEP * c))
        return y, y

    return jax.lax.scan(step, jnp.array([10.0, 5.0]), length=STEPS)[1]


def misfit(rates, observed):
    return jnp.mean((populations(rates) - observed) ** 2)
