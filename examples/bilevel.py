"""Bilevel optimization: an outer optax loop trains through an inner `minimize`.

A bead on a corrugated track is pulled by a spring, and comes to rest in the deepest of many wells.
The outer loop learns where to anchor the spring, as a linear function of a command, so that the
bead rests where it is told to. The last command lies beyond the end of the track.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxde

COMMANDS = np.array([[-2.0, 1.0], [0.0, -1.0], [1.0, 2.0], [2.0, 0.0], [4.0, 1.0]])
TRACK = [(-3, 3)] * 2


def energy(x, anchor):
    return jnp.sum((x - anchor) ** 2 - 0.15 * jnp.cos(2 * jnp.pi * x))


def loss(params):
    def resting_place(command):
        anchor = params["gain"] @ command + params["shift"]
        return jaxde.minimize(energy, TRACK, args=(anchor,), algorithm=jaxde.DE()).x

    return jnp.mean((jax.vmap(resting_place)(COMMANDS) - COMMANDS.clip(-3, 3)) ** 2)


def finite_differences(function, params, step=1e-3):
    flat, unravel = ravel_pytree(params)
    shifts = step * np.eye(len(flat))
    rises = [function(unravel(flat + s)) - function(unravel(flat - s)) for s in shifts]
    return np.array(rises) / (2 * step)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    steps = 60 if parser.parse_args(argv).quick else 300

    # Finite differences of an optimum need float64. The gradient itself does not.
    with jax.enable_x64():
        value_and_grad = jax.jit(jax.value_and_grad(loss))
        params = {"gain": jnp.array([[0.82, 0.07], [0.04, 0.61]]), "shift": jnp.array([0.2, -0.1])}
        first, gradient = value_and_grad(params)
        exact = np.asarray(ravel_pytree(gradient)[0])
        rough = finite_differences(lambda params: value_and_grad(params)[0], params)
        error = np.abs(exact - rough).max() / np.abs(rough).max()
        print(f"jax.grad:           {exact.round(5)}\nfinite differences: {rough.round(5)}")
        print(f"They differ by {error:.1e} of the largest.")

        optimizer = optax.adam(0.02)
        memory = optimizer.init(params)
        for _ in range(steps):
            last, gradient = value_and_grad(params)
            updates, memory = optimizer.update(gradient, memory)
            params = optax.apply_updates(params, updates)
        print(f"The loss falls from {first:.3g} to {last:.3g} in {steps} steps.")
        if not (error < 1e-3 and last < first / 100):
            raise SystemExit("The gradient or the training is wrong.")


if __name__ == "__main__":
    main()
