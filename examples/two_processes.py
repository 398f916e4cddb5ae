"""Spread trials over two processes on this machine, as a cluster would over many.

The script starts itself twice. Both copies make the same call, and both get the whole result.
"""

import argparse
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp

import jaxde


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def work(address, number, trials):
    # Under Slurm or Open MPI, initialize() finds all of this by itself.
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=number,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    runs = jaxde.minimize(
        rastrigin,
        [(-5.12, 5.12)] * 5,
        algorithm=jaxde.DE("rand/1/bin", population_size=30, F=0.5, CR=0.1),
        trials=trials,
        target=1e-4,
        mesh=jax.sharding.Mesh(jax.devices(), "devices"),
    )
    print(f"Process {number} of {jax.process_count()}", runs, sep="\n")


def start_both(trials):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--address", address, "--trials", str(trials), "--number"]
    options = {"env": os.environ | {"JAX_PLATFORMS": "cpu"}, "stdout": subprocess.PIPE}
    both = [subprocess.Popen([*command, number], text=True, **options) for number in "01"]
    for process in both:
        print(process.communicate()[0])
    if any(process.returncode for process in both):
        sys.exit("A process failed.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    parser.add_argument("--trials", type=int, default=1001, help="any number, odd or even")
    parser.add_argument("--address", help="of the first process; set for the two copies")
    parser.add_argument("--number", type=int, help="of this process; set for the two copies")
    options = parser.parse_args()
    if options.address is None:
        start_both(5 if options.quick else options.trials)
    else:
        work(options.address, options.number, options.trials)


if __name__ == "__main__":
    main()
