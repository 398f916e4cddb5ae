"""Kill a run with SIGKILL at random moments, and check that it resumes to the unbroken result.

The run saves after every generation, so that many kills fall in the middle of a saving. After each
kill, a copy of what is on disk is run to the end, and the next process goes on from the original.
"""

import argparse
import itertools
import multiprocessing
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from harness.markdown import print_header, print_row

import jaxde
from jaxde._storage import checkpoint


def rastrigin(x):
    return (x**2 - 10 * jax.numpy.cos(2 * np.pi * x) + 10).sum()


def solve(**options):
    call = {"algorithm": jaxde.SHADE(population_size=20), "max_generations": 2000, "trials": 3}
    return jaxde.minimize(rastrigin, [(-5.12, 5.12)] * 10, history=True, **call, **options)


def doomed(path, signals):
    checkpoint._LEAST_SECONDS = checkpoint._PATIENCE = 0
    generations = itertools.count()
    solve(checkpoint=path, callback=lambda _: signals.send(0) if next(generations) == 1 else None)


def as_bytes(result):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    kills = parser.parse_args().kills
    context, moments = multiprocessing.get_context("spawn"), random.Random(0)

    unbroken, equal, while_saving, generations = as_bytes(solve()), 0, 0, set()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        for _ in range(kills):
            under_way, signals = context.Pipe(duplex=False)
            process = context.Process(target=doomed, args=(path, signals))
            process.start()
            signals.close()
            under_way.recv()
            time.sleep(moments.uniform(0, 0.3))
            process.kill()
            process.join()
            while_saving += path.with_name(".run.npz.jaxde-partial").exists()
            generations.add(int(jaxde.load(path).generation[0]))
            copy = shutil.copy(path, path.with_name("copy.npz"))
            equal += as_bytes(solve(checkpoint=copy)) == unbroken
    print_header("Kills", "In different generations", "During a saving", "Equal bit for bit")
    print_row(kills, len(generations), while_saving, equal)
    sys.exit(equal < kills)


if __name__ == "__main__":
    main()
