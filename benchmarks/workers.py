"""How much faster several workers are than one, for an objective on the host that sleeps."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

from harness.markdown import print_header, print_row

EXECUTORS = {
    "threads": ThreadPoolExecutor,
    "processes": lambda count: ProcessPoolExecutor(count, multiprocessing.get_context("spawn")),
}


def simulate(x, seconds):
    time.sleep(seconds)
    return (x**2).sum()


def timed(executor, options):
    """The evaluations of a run and its seconds, once it is compiled and the workers are up."""
    import jaxde  # not in the workers

    def run(generations):
        result = jaxde.minimize(
            jaxde.on_host(simulate, executor),
            [(-5, 5)] * 5,
            algorithm=jaxde.DE(population_size=options.members),
            args=(options.sleep,),
            max_generations=generations,
        )
        return int(result.nfev)

    run(1)
    began = time.perf_counter()
    return run(options.generations), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--executors", nargs="+", choices=EXECUTORS, default=list(EXECUTORS))
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--members", type=int, default=40)
    parser.add_argument("--generations", type=int, default=4)
    parser.add_argument("--sleep", type=float, default=0.05, help="seconds for each evaluation")
    options = parser.parse_args()

    print_header("Executor", "Evaluations", "1 worker, s", f"{options.workers} workers, s", "Ratio")
    for name in options.executors:
        seconds = []
        for count in (1, options.workers):
            with EXECUTORS[name](count) as executor:
                evaluations, took = timed(executor, options)
            seconds.append(took)
        alone, together = seconds
        print_row(name, evaluations, f"{alone:.2f}", f"{together:.2f}", f"{alone / together:.1f}")


if __name__ == "__main__":
    main()
