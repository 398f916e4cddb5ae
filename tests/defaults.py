"""The default algorithm in each shape that it takes. Released commits run this table too."""

import jax
import jax.numpy as jnp
import numpy as np
from families import EVERY_VARIABLE

import jaxde

BOX = [(-5, 5)] * 3
MIXING = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 1.5]], np.float32)


def rippled(x):
    y = MIXING @ (x - 1)
    return jnp.sum(y**2 + 3 * (1 - jnp.cos(4 * y)))


def fenced(x):
    return jaxde.Outcome(rippled(x), inequality=x[0] - 0.5, equality=x[1] + x[2] - 1)


def mixed(p):
    misplaced = jnp.sum(p["order"] != jnp.arange(3))
    discrete = p["steps"] + p["bits"].sum() + misplaced + p["size"]
    return jnp.sum((p["point"] - 1) ** 2) + jnp.log(10 * p["rate"]) ** 2 + discrete


def shaken(x, key):
    return rippled(x) + 0.1 * jax.random.normal(key)


def simulated(p):
    return float((p["cells"] - 17) ** 2 + (p["layers"] - 3) ** 2 + len(p["solver"]))


SETTINGS = {
    "cells": jaxde.Integer(0, 60),
    "layers": jaxde.Integer(0, 20),
    "solver": jaxde.Choice(["lu", "gmres", "jacobi"]),
}

# The arguments of `minimize`, and the evaluations after which the stored run was cut off.
CALLS = {
    "plain": ({"fun": rippled, "max_evaluations": 3000, "history": True}, 1500),
    "constrained": ({"fun": fenced, "max_evaluations": 2000, "trials": 3}, 700),
    "mixed": ({"fun": mixed, "space": EVERY_VARIABLE, "max_evaluations": 4000}, 900),
    "noisy": ({"fun": jaxde.noisy(shaken), "max_evaluations": 2000}, 600),
    "small": ({"fun": rippled, "max_evaluations": 150}, 60),
    "cached": (
        {"fun": jaxde.on_host(simulated, cache=True), "space": SETTINGS, "max_evaluations": 120},
        40,
    ),
}


def run(name, **options):
    call = {"space": BOX} | CALLS[name][0] | options
    return jaxde.minimize(call.pop("fun"), call.pop("space"), **call)


OTHERS = {
    "parts": jaxde.Auto(repair=jaxde.operators.clip, control=jaxde.operators.SuccessHistory()),
    "islands": jaxde.Islands(jaxde.Auto(), 2),
}


def run_other(name, **options):
    def bowl(x):
        return jnp.sum((x - 1) ** 2)

    return jaxde.minimize(bowl, BOX, algorithm=OTHERS[name], max_generations=200, **options)


def run_optima(**options):
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    return jaxde.optima(wells, [(-3, 3)], count=2, max_evaluations=6000, **options)
