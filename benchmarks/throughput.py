"""How fast the same algorithm runs in jaxde and its peers: rand/1/bin on Rosenbrock's function.

Workloads are named trials x members x D. Times are medians of warm calls; compile time is the
first call less a warm one. Host memory is the growth of the process's peak, the compiler included.
SciPy and pygmo always run in float64, one trial after another.
"""

import argparse
from functools import partial

from harness.libraries import FLOAT64_LIBRARIES, JAX_LIBRARIES, LIBRARIES, is_installed
from harness.markdown import mebibytes, print_header, print_row
from harness.timing import Entry, Measurement, measure_in_turn
from harness.workload import Workload

DTYPES = ("float32", "float64")

# Long enough that a call's fixed cost is about 1% of the fastest library's time, or less.
WORKLOADS = {
    workload.shape: workload
    for workload in (
        Workload(trials=1, members=50, dimension=10, generations=50_000),
        Workload(trials=1000, members=50, dimension=10, generations=200),
        Workload(trials=64, members=120, dimension=30, generations=500),
        Workload(trials=1, members=4096, dimension=128, generations=300),
    )
}

# What a peer does in about a second on a CPU. Trials are cut only where they run in sequence, so
# that every array keeps its size.
SHORTENED = {
    "1x50x10": {
        "evosax": {"generations": 5000},
        "mutax": {"generations": 1500},
        "scipy": {"generations": 1000},
        "pygmo": {"generations": 25_000},
    },
    "1000x50x10": {
        "evosax": {"generations": 15},
        "mutax": {"generations": 3},
        "scipy": {"trials": 4},
        "pygmo": {"trials": 125},
    },
    "64x120x30": {
        "evosax": {"generations": 40},
        "mutax": {"generations": 6},
        "scipy": {"trials": 1},
        "pygmo": {"trials": 12},
    },
    "1x4096x128": {
        "evosax": {"generations": 4},
        "mutax": {"generations": 1},
        "scipy": {"generations": 4},
        "pygmo": {"generations": 30},
    },
}

SHORTENED_NOTE = """
\\* Part of the workload. The first population counts as evaluations and needs no mutation, so a
run of very few generations flatters that library."""


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    add("--repeats", type=int, default=3, help="warm calls of each library")
    add("--whole", action="store_true", help="shorten no peer's workload (hours on a CPU)")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    options.libraries = list(filter(is_installed, options.libraries))
    return options


def compare(workload: Workload, options: argparse.Namespace) -> None:
    cuts = {} if options.whole else SHORTENED[workload.shape]
    entries = {}
    for library in options.libraries:
        prepare = partial(LIBRARIES[library], workload._replace(**cuts.get(library, {})))
        if library in JAX_LIBRARIES:
            entries |= {(library, dtype): Entry(prepare, dtype) for dtype in options.dtypes}
        else:
            entries[library, "float64"] = Entry(prepare, jax_dtype=None)

    measurements = measure_in_turn(entries, options.repeats)
    for (library, dtype), measured in measurements.items():
        rival_dtypes = DTYPES if library in FLOAT64_LIBRARIES else [dtype]
        rivals = {rival: measurements.get(("jaxde", rival)) for rival in rival_dtypes}
        print_row(
            workload.shape,
            library,
            dtype,
            measured.device,
            describe_work(workload, cuts.get(library, {})),
            f"{measured.evaluations:,}",
            f"{measured.nanoseconds_per_evaluation:,.1f}",
            *(time_ratio(measured, rivals.get(column)) for column in options.dtypes),
            f"{measured.compile_seconds:.2f}" if library in JAX_LIBRARIES else "",
            mebibytes(measured.host_bytes),
            mebibytes(measured.device_bytes),
        )


def describe_work(workload: Workload, cut: dict[str, int]) -> str:
    parts = [f"{count:,} of {getattr(workload, name):,} {name}\\*" for name, count in cut.items()]
    return ", ".join(parts) or f"{workload.generations:,} generations"


def time_ratio(measured: Measurement, jaxde: Measurement | None) -> str:
    if jaxde is None:
        return ""
    return f"{measured.nanoseconds_per_evaluation / jaxde.nanoseconds_per_evaluation:,.1f}"


def main() -> None:
    options = parse_options()
    print_header(
        *("Workload", "Library", "Type", "Device", "Work", "Evaluations", "ns each"),
        *(f"Time / jaxde {dtype}" for dtype in options.dtypes),
        *("Compile s", "Host MiB", "Device MiB"),
    )
    for name in options.workloads:
        compare(WORKLOADS[name], options)
    if not options.whole and options.libraries != ["jaxde"]:
        print(SHORTENED_NOTE)


if __name__ == "__main__":
    main()
