"""How the time and the memory of `Auto` and `pareto` grow with ten times the trials, members or D.

The number of generations stays the same. Memory is what XLA sets aside for the whole run.
"""

import argparse
from functools import partial

from harness.libraries import Run, prepare_minimize, program_bytes
from harness.markdown import mebibytes, print_header, print_row
from harness.timing import Entry, fresh_process, measure_in_turn, start_jax
from harness.workload import HIGH, LOW, Workload, rosenbrock

BASES = {
    "Auto": Workload(trials=64, members=20, dimension=10, generations=400),
    "pareto": Workload(trials=32, members=100, dimension=10, generations=40),
}
FACTOR = 10


def two_costs(x):
    return (x**2).sum(), ((x - 1) ** 2).sum()


def call(name: str, workload: Workload) -> tuple:
    import jaxde

    space = jaxde.Real(LOW, HIGH, shape=workload.dimension)
    arguments = {"space": space, "trials": workload.trials, "max_generations": workload.generations}
    if name == "Auto":
        algorithm = jaxde.Auto(batch_size=workload.members)
        return jaxde.minimize, arguments | {"fun": rosenbrock, "algorithm": algorithm}
    algorithm = jaxde.AutoPareto(population_size=workload.members)
    return jaxde.pareto, arguments | {"fun": two_costs, "algorithm": algorithm}


def prepare(name: str, workload: Workload) -> Run:
    entry, arguments = call(name, workload)
    return prepare_minimize(arguments, entry)


def memory(name: str, workload: Workload) -> int:
    start_jax("float32")
    return program_bytes(*call(name, workload))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=BASES, default=list(BASES))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print_header("Call", "Trials x members x D", "Warm s", "Ratio", "Program MiB", "Ratio")
    for name in options.names:
        base, axes = BASES[name], ("trials", "members", "dimension")
        cases = [base, *(base._replace(**{axis: FACTOR * getattr(base, axis)}) for axis in axes)]
        entries = {case: Entry(partial(prepare, name, case), "float32") for case in cases}
        measured = measure_in_turn(entries, options.repeats)
        with fresh_process() as compiler:
            sizes = {case: compiler.submit(memory, name, case).result() for case in cases}
        for case in cases:
            seconds = measured[case].warm_seconds
            time = f"{seconds:.2f}", f"{seconds / measured[base].warm_seconds:.1f}"
            size = mebibytes(sizes[case]), f"{sizes[case] / sizes[base]:.1f}"
            print_row(name, case.shape, *time, *size)


if __name__ == "__main__":
    main()
