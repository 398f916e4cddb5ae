"""Runs that test_interruptions.py sends signals to: `doomed.py CASE FOLDER`."""

import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jaxde
from jaxde._storage import checkpoint

PLAIN = jaxde.DE("rand/1/bin", population_size=20, F=0.6, CR=0.9)


def simulate(x, folder):
    """While the file "armed" exists, the calls after the one that it names hang in a program."""
    with open(folder / "calls", "a") as calls:
        print(x.tolist(), file=calls)
    count = len((folder / "calls").read_text().splitlines())
    if (armed := folder / "armed").exists() and count > int(armed.read_text()):
        with subprocess.Popen(["sleep", "600"]) as program, open(folder / "pids", "a") as pids:
            print(os.getpid(), program.pid, file=pids, flush=True)
            try:
                program.wait()
            finally:
                program.kill()
        raise subprocess.CalledProcessError(program.returncode, "sleep")
    return np.sum((x - 1) ** 2)


def on_the_host(folder, workers):
    fun = jaxde.on_host(simulate, workers=workers, catch=Exception, log=folder / "log")
    options = {"args": (folder,), "max_generations": 4, "checkpoint": folder / "run.npz"}
    return jaxde.minimize(fun, [(-5, 5)] * 3, algorithm=PLAIN, **options)


def many_trials(folder):
    def terminate(result):
        if result.nit[0] == 10:
            os.kill(os.getpid(), signal.SIGTERM)

    options = {"trials": 10_000, "callback": terminate, "checkpoint": folder / "run.npz"}
    jaxde.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 2, algorithm=PLAIN, **options)


def saving(folder, fun):
    """It saves all the time, and says when it is under way."""
    checkpoint._LEAST_SECONDS = checkpoint._PATIENCE = 0
    options = {"max_generations": 100, "history": True, "checkpoint": folder / "run.npz"}
    options["callback"] = lambda result: print(result.nit, flush=True)
    jaxde.minimize(fun, [(-5, 5)] * 3, algorithm=PLAIN, **options)
    time.sleep(600)


if __name__ == "__main__":
    shared = runpy.run_path(str(Path(__file__).parents[1] / "conftest.py"))  # it heeds JAXDE_KEY
    case, folder = sys.argv[1], Path(sys.argv[2])
    if case == "trials":
        many_trials(folder)
    elif case == "saving":
        saving(folder, shared["bowl"])
    else:
        on_the_host(folder, 2 if case == "workers" else None)
