"""One of the two processes of test_devices.py: `two_processes.py PORT NUMBER FOLDER`."""

import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxde


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def run(fun=bowl, **options):
    algorithm = jaxde.DE("rand/1/bin", population_size=20, F=0.6, CR=0.9)
    return jaxde.minimize(fun, [(-5, 5)] * 3, algorithm=algorithm, **options)


def main(port, number, folder):
    address, first = f"127.0.0.1:{port}", number == "0"
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(number), **options)
    mesh = jax.sharding.Mesh(jax.devices(), "devices")

    # One process alone asks to stop, and one alone shows a bar.
    batch = {"trials": 3, "max_generations": 20, "mesh": mesh, "checkpoint": f"{folder}/run.npz"}
    cut = run(callback=lambda result: not first and result.nit[0] == 4, **batch)
    trials = run(progress=first, **batch)

    def fragile(result):
        if not first and result.nit[0] == 2:
            raise KeyError

    try:
        run(callback=fragile, **(batch | {"checkpoint": f"{folder}/broken.npz"}))
    except (KeyError, RuntimeError) as error:
        print("the callback ended by", type(error).__name__)

    points = []

    def simulate(x):
        points.append(x)
        time.sleep(0.001 * first)
        if len(points) == 35 and not first:
            raise LookupError
        return np.sum((x - 1) ** 2)

    try:
        run(jaxde.on_host(simulate), max_generations=20, mesh=mesh)
    except (LookupError, RuntimeError) as error:
        print("stopped by", type(error).__name__, "after", len(points), "calls")
        found = {"cut": cut.nit, "trials": trials.population, "one": error.result.population}
        found["saved"] = jaxde.load(f"{folder}/broken.npz").generation[0]
        np.savez(f"{folder}/{number}.npz", **found)

    # JAX has taken SIGTERM for itself. It comes to one process, and both save and leave.
    def terminate(result):
        if not first and result.nit[0] == 9:
            signal.raise_signal(signal.SIGTERM)

    try:
        run(callback=terminate, **(batch | {"checkpoint": f"{folder}/terminated.npz"}))
    except SystemExit as leaving:
        print("left with", leaving.code, "after generation", leaving.result.nit[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
