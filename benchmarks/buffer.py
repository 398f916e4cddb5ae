"""How busy workers are, with and without the buffer, when evaluations take 10 to 200 ms."""

import argparse
import time
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import jax
import numpy as np
from harness.markdown import print_header, print_row

import jaxde

SPACE = jaxde.Real(-5, 5, shape=5)
ALGORITHM = jaxde.DE(population_size=16)


def simulate(x, seconds):
    time.sleep(seconds)
    return np.sum((x - 1) ** 2)


def with_buffer(executor, workers, sleeps):
    buffer, out = jaxde.Buffer(ALGORITHM, ALGORITHM.init(0, SPACE)), {}

    def collect():
        for future in wait(out, return_when=FIRST_COMPLETED).done:
            buffer.tell(out.pop(future), future.result())

    for seconds in sleeps:
        if len(out) == workers:
            collect()
        ticket, x = buffer.ask()
        out[executor.submit(simulate, x, seconds)] = ticket
    while out:
        collect()
    return buffer.state


def by_generations(executor, workers, sleeps):
    state = ALGORITHM.init(0, SPACE)
    for seconds in sleeps.reshape(-1, ALGORITHM.population_size):
        x, state = jax.jit(jaxde.DE.ask)(ALGORITHM, state)
        costs = np.array([*executor.map(simulate, np.asarray(x), seconds)])
        state = jax.jit(jaxde.DE.tell)(ALGORITHM, state, costs)
    return state


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--generations", type=int, default=50, help="of 16 evaluations")
    options = parser.parse_args()
    workers, size = options.workers, ALGORITHM.population_size
    sleeps = np.random.default_rng(0).uniform(0.01, 0.2, options.generations * size)

    print_header("Loop", "Evaluations", "Seconds", "Workers busy", "Best cost")
    for name, loop in {"Whole generations": by_generations, "Buffer": with_buffer}.items():
        with ThreadPoolExecutor(workers) as executor:
            loop(executor, workers, np.zeros(2 * size))  # compiles
            began = time.perf_counter()
            state = jax.block_until_ready(loop(executor, workers, sleeps))
            seconds = time.perf_counter() - began
        busy = sleeps.sum() / (workers * seconds)
        print_row(name, state.nfev, f"{seconds:.1f}", f"{busy:.1%}", f"{state.fun:.2g}")


if __name__ == "__main__":
    main()
