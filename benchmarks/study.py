"""A study on a CEC suite, against minionpy's C++: its time, its memory, and whether they agree.

"time" is `LSHADE` on CEC 2022 at D = 10, with 30 trials of 100,000 evaluations. jaxde has a fresh
process, so its compilation and the reading of the data count. minionpy runs wholly in C++.
"memory" is the peak of that process, with the trials given and with ten times as many.
"agreement" compares the final errors on CEC 2017 at D = 10. minionpy draws a coordinate that has
left the bounds anew, so jaxde's algorithms get `repair=redraw` too.
"""

import argparse
import os
import time
from types import SimpleNamespace

import minionpy
import numpy as np
from harness.markdown import mebibytes, print_header, print_row
from harness.timing import fresh_process, peak_resident_bytes

DIMENSION, BUDGET = 10, 100_000
PEERS = {"LSHADE": ("LSHADE", 180), "JSO": ("jSO", 182), "LSRTDE": ("LSRTDE", 200)}


def run_jaxde(trials: int) -> tuple[float, int]:
    """The seconds, and the peak of the process in bytes."""
    import jaxde
    from jaxde import problems, stats

    began = time.perf_counter()
    suite = [problems.cec2022(function, DIMENSION) for function in range(1, 13)]
    stats.compare(jaxde.LSHADE(), suite, trials=trials, max_evaluations=BUDGET, progress=False)
    return time.perf_counter() - began, peak_resident_bytes()


def run_minion(algorithm: str, year: int, trials: int, threads: int) -> tuple[float, np.ndarray]:
    """The seconds, and the final costs with a column for each function."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it prints a line for every run
    name, members = PEERS[algorithm]
    settings = {"algo": name, "popsize": members, "year": year, "max_evals": BUDGET}
    began = time.perf_counter()
    found = minionpy.benchmark(
        "cec", trials, DIMENSION, nthreads=threads, dump_results=False, **settings
    )
    return time.perf_counter() - began, np.array(found.results)


def apart(function, *arguments):
    with fresh_process() as process:
        return process.submit(function, *arguments).result()


def compare_times(trials: int) -> None:
    print_header("Library", "Threads", "Seconds", "jaxde's time against it")
    ours, cores = apart(run_jaxde, trials)[0], os.cpu_count()
    print_row("jaxde", cores, f"{ours:.1f}", "")
    for threads in sorted({1, cores}):
        theirs = apart(run_minion, "LSHADE", 2022, trials, threads)[0]
        print_row("minionpy", threads, f"{theirs:.1f}", f"{ours / theirs:.2f}")


def compare_memory(trials: int) -> None:
    print_header("Trials", "Seconds", "Peak, MiB")
    for count in trials, 10 * trials:
        seconds, peak = apart(run_jaxde, count)
        print_row(count, f"{seconds:.1f}", mebibytes(peak))


def compare_errors(trials: int) -> None:
    import jaxde
    from jaxde import problems, stats

    def as_runs(costs: np.ndarray) -> SimpleNamespace:  # equal counts, so that only errors decide
        return SimpleNamespace(fun=costs, nfev=np.ones(trials))

    suite = [problems.cec2017(function, DIMENSION) for function in range(1, 31)]
    print_header("Algorithm", "Wins", "Ties", "Losses", "Mean effect", "Wilcoxon's p")
    for name in PEERS:
        algorithm = getattr(jaxde, name)(repair=jaxde.operators.redraw)
        options = {"trials": trials, "max_evaluations": BUDGET, "progress": False}
        ours = stats.compare({name: algorithm}, suite, **options).results
        theirs = apart(run_minion, name, 2017, trials, os.cpu_count())[1].T
        results = {
            label: {"minionpy": as_runs(costs), "jaxde": as_runs(own[name].fun)}
            for (label, own), costs in zip(ours.items(), theirs, strict=True)
        }
        table = stats.Comparison(results, problems=suite)
        total, effect = table.summary[1], np.mean([row["effect"] for row in table.rows[1::2]])
        counts = (total[verdict] for verdict in ("better", "unclear", "worse"))
        print_row(name, *counts, f"{effect:.3f}", f"{total['p']:.2f}")


SECTIONS = {"time": compare_times, "memory": compare_memory, "agreement": compare_errors}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--trials", type=int, default=30)
    options = parser.parse_args()
    for section in options.sections:
        SECTIONS[section](options.trials)
        print()
