"""Kill examples/external_program.py at random moments, and see what is lost or done twice.

SIGTERM goes to every process of the run, as Slurm sends it, or to the script alone. The simulator
notes each of its starts, so the count of repeats does not rest on jaxde's own log.
"""

import argparse
import collections
import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from harness.markdown import print_header, print_row

EXAMPLE = Path(__file__).parents[1] / "examples" / "external_program.py"
NAMES = "damping", "stiffness", "phase"
CHECKS = 3  # the calls by which a resumed run knows its objective


def start(folder, *flags):
    environment = os.environ | {"OSCILLATOR_STARTS": str(folder / "starts")}
    environment |= {"JAX_COMPILATION_CACHE_DIR": str(folder.parent / "programs")}
    command = [sys.executable, EXAMPLE, "--folder", folder, *flags]
    folder.mkdir(exist_ok=True)
    return psutil.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def answer(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output.splitlines()[-1]


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def logged(folder):
    points = (json.loads(line)["point"] for line in lines(folder / "calls.jsonl"))
    return collections.Counter(" ".join(str(p[name]) for name in NAMES) for p in points)


def started(folder):
    """The runs of the simulator, but for those that make the record."""
    return collections.Counter(line for line in lines(folder / "starts") if line != "0.4 9.0 6.2")


def kill(folder, moments):
    """Start the script and kill it. Returns the signal and the processes that outlived it."""
    process, before = start(folder), started(folder).total()
    enough = before + moments.randint(1, 24)
    while started(folder).total() < enough:
        assert process.poll() is None, "the run has ended before all the kills"
        time.sleep(0.01)
    time.sleep(moments.uniform(0, 0.1))
    number, family = moments.choice([signal.SIGTERM, signal.SIGKILL]), process.children(True)
    reaches_all = number == signal.SIGTERM and moments.random() < 0.5
    for one in [*family * reaches_all, process]:
        with contextlib.suppress(psutil.Error):
            one.send_signal(number)
    process.communicate()
    time.sleep(0.5)
    left = [one for one in family if one.is_running() and one.status() != psutil.STATUS_ZOMBIE]
    return number, len(left)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    moments, signals = random.Random(options.seed), collections.Counter()

    with tempfile.TemporaryDirectory() as root:
        whole, broken, cluster = (Path(root) / name for name in ("whole", "broken", "cluster"))
        unbroken, survivors, in_flight = answer(start(whole)), 0, 0
        for _ in range(options.kills):
            number, left = kill(broken, moments)
            signals[number.name] += 1
            survivors += left
            # The starts that have no line are those in flight at a kill, and a resume's checks.
            in_flight = (started(broken) - logged(broken)).total()
        is_same = answer(start(broken)) == unbroken and logged(broken) == logged(whole)
        repeats = (started(broken) - started(whole)).total()
        print(unbroken, f"after {logged(whole).total()} calls\n")
        titles = "Same answer and log", "In flight or checks", "Calls repeated", "Processes left"
        print_header("SIGTERM", "SIGKILL", *titles)
        print_row(signals["SIGTERM"], signals["SIGKILL"], is_same, in_flight, repeats, survivors)
        on_dask = answer(start(cluster, "--dask")) == unbroken and logged(cluster) == logged(whole)
        print(f"\nOn Dask with a worker killed, the same answer and log: {on_dask}")
    sys.exit(not (is_same and on_dask) or repeats > in_flight + CHECKS or survivors > 0)


if __name__ == "__main__":
    main()
