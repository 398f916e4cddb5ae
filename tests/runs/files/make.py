"""Write the files that every later release has to open. Run it once for each format version."""

import pathlib

import jax.numpy as jnp

import jaxde
from jaxde.run.storage.files import VERSION

SPACE = {"point": jaxde.Real(-5, 5, shape=2), "steps": jaxde.Integer(0, 9)}
CALLS = {
    "de": {"algorithm": jaxde.DE("rand/1/bin", population_size=8, F=0.6, CR=0.9)},
    "shade": {"algorithm": jaxde.SHADE(population_size=8, slots=4), "history": True, "trials": 2},
    "auto": {"algorithm": jaxde.Auto(population_size=6)},
}


def bowl(p):
    return jnp.sum((p["point"] - 1) ** 2) + p["steps"]


def run(name, generations, **options):
    return jaxde.minimize(bowl, SPACE, max_generations=generations, **(CALLS[name] | options))


if __name__ == "__main__":
    for name in CALLS:
        path = pathlib.Path(__file__).with_name(f"{name}-version-{VERSION}.npz")
        if not path.exists():
            run(name, 5, checkpoint=path)
