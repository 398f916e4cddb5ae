"""Write the files that every later release has to open.

Run it with a released commit, and tests/, on PYTHONPATH. It leaves existing files alone.
"""

import pathlib

import defaults
import jax
from families import CALLS, SPACE, bowl, run

import jaxde
from jaxde._storage.files import VERSION


def path_of(name):
    return pathlib.Path(__file__).with_name(f"{name}-version-{VERSION}.npz")


def write_default(name):
    """A checkpoint of a run that was cut off, and its state as `save` writes it."""
    checkpoint, cut = path_of(f"auto-0.2-{name}"), defaults.CALLS[name][1]
    if not checkpoint.exists():
        result = defaults.run(name, checkpoint=checkpoint, callback=lambda r: r.nfev.max() >= cut)
        jaxde.save(path_of(f"auto-0.2-{name}-state"), result.state)


if __name__ == "__main__":
    for name in CALLS:
        if not path_of(name).exists():
            run(name, 20, checkpoint=path_of(name), callback=lambda so_far: so_far.nit >= 5)
    if not path_of("asked").exists():  # saved between ask and tell
        swarm = jaxde.PSO(population_size=8)
        x, state = swarm.ask(swarm.init(0, SPACE))
        jaxde.save(path_of("asked"), swarm.ask(swarm.tell(state, jax.vmap(bowl)(x)))[1])
    for name in defaults.CALLS:
        write_default(name)
    for name in defaults.OTHERS:
        if not (path := path_of(f"auto-0.2-{name}")).exists():
            defaults.run_other(name, checkpoint=path, callback=lambda so_far: so_far.nit >= 9)
    if not (path := path_of("optima-0.2")).exists():
        defaults.run_optima(checkpoint=path, callback=lambda so_far: so_far.nit >= 9)
    if not (path := path_of("auto-0.2-asked")).exists():
        state = jaxde.load(path_of("auto-0.2-plain-state"))
        jaxde.save(path, jax.jit(jaxde.Auto().ask)(state)[1])
