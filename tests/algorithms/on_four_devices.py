"""Prints the collectives in the loop of a run of islands on a mesh, and its result."""

import json
import math
import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

COLLECTIVE = r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(.*while/"


def run(topology, mesh):
    islands = jaxde.Islands(jaxde.DE(population_size=20), 4, every=2, topology=topology)
    space, options = jaxde.Real(-5, 5, shape=7), {"max_generations": 6, "mesh": mesh}

    def costs(key):
        fun = lambda x: jnp.sum(x**2)  # noqa: E731
        return jaxde.minimize(fun, space, key=key, algorithm=islands, **options).state.costs

    program = jax.jit(costs).lower(0).compile()
    largest = {}
    for shapes, kind in re.findall(COLLECTIVE, program.as_text()):
        for shape in re.findall(r"\[([\d,]*)\]", shapes):
            size = math.prod(map(int, re.findall(r"\d+", shape)))
            largest[kind] = max(size, largest.get(kind, 0))
    return {"collectives": largest, "costs": np.asarray(program(0)).tolist()}


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.sharding.Mesh(jax.devices(), "devices")
    runs = {"alone": run("ring", None), "ring": run("ring", mesh), "full": run("full", mesh)}
    print(json.dumps(runs))
