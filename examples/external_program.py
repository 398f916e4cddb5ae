"""Calibrate a program that sometimes hangs and sometimes crashes.

Kill this script at any moment, and start it again: it goes on from the files in its folder, and
ends with the answer of an unbroken run. The record that it fits is synthetic.
"""

import argparse
import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jaxde

PROGRAM = Path(__file__).resolve().parent / "programs" / "oscillator.py"
TRUTH = {"damping": 0.4, "stiffness": 9.0, "phase": 6.2}
SPACE = {
    "damping": jaxde.Real(0, 2),
    "stiffness": jaxde.Real(1, 30, log=True),
    "phase": jaxde.Real(0, 2 * math.pi, periodic=True),
}
WORKERS = 4


def simulate(p):
    command = [sys.executable, "-S", PROGRAM, *(str(p[name]) for name in TRUTH)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(line) for line in output.split()]


def misfit(p, record):
    return math.dist(simulate(p), record) ** 2


def calibrate(folder, evaluations, where, **options):
    fun = jaxde.on_host(
        misfit,
        **where,
        timeout=3,
        catch=subprocess.CalledProcessError,
        log=folder / "calls.jsonl",
    )
    options |= {"max_evaluations": evaluations, "checkpoint": folder / "run.npz"}
    return jaxde.minimize(fun, SPACE, args=(simulate(TRUTH),), **options)


@contextlib.contextmanager
def dask_cluster():
    """An executor, and a callback that kills one of its workers while the run is under way."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "silence_logs": "CRITICAL"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=WORKERS // 2, **local) as cluster,
        Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill_a_worker(result):
            if result.nit == 3:
                threading.Timer(0.1, os.kill, (victim, signal.SIGKILL)).start()
                print("Killing a worker of the cluster")

        yield client.get_executor(), kill_a_worker


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer evaluations")
    parser.add_argument("--dask", action="store_true", help="on a local Dask cluster")
    parser.add_argument("--folder", type=Path, default="calibration", help="for log and checkpoint")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    evaluations = 40 if options.quick else 400

    if options.dask:
        with dask_cluster() as (executor, callback):
            # The default cannot know how many calls an executor holds.
            more = {"algorithm": jaxde.Auto(batch_size=WORKERS), "callback": callback}
            result = calibrate(options.folder, evaluations, {"executor": executor}, **more)
    else:
        result = calibrate(options.folder, evaluations, {"workers": WORKERS})
    print(result)
    answer = {name: float(value) for name, value in result.x.items()}
    print("Answer:", json.dumps(answer | {"misfit": float(result.fun)}))


if __name__ == "__main__":
    main()
