"""What adaptation costs: jaxde's adaptive algorithms against pygmo's plain C++ rand/1/bin.

All minimize Rosenbrock's function, with the same number of evaluations for each trial. pygmo runs
its trials one after another, in float64, and so is given only some of them.
"""

import argparse
from functools import partial

from harness.libraries import JAXDE_ALGORITHMS, Run, is_installed, prepare_minimize, prepare_pygmo
from harness.markdown import mebibytes, print_header, print_row
from harness.timing import Entry, Measurement, measure_in_turn
from harness.workload import HIGH, LOW, Workload, rosenbrock

MAPPED = "vmap"  # the default, with other data for each trial
PYGMO_MEMBERS = 50
PYGMO_MAX_TRIALS = 128


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--algorithms",
        nargs="+",
        choices=[*JAXDE_ALGORITHMS, MAPPED],
        default=["SHADE", "Auto", MAPPED],
    )
    add("--trials", type=int, default=256)
    add("--dimension", type=int, default=10)
    add("--evaluations", type=int, default=20_000, help="for each trial")
    add("--dtypes", nargs="+", choices=["float32", "float64"], default=["float32"])
    add("--repeats", type=int, default=3, help="warm calls of each algorithm")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    return options


def prepare_algorithm(name: str, options: argparse.Namespace) -> Run:
    import jaxde

    space = jaxde.Real(LOW, HIGH, shape=options.dimension)
    arguments = {"fun": rosenbrock, "space": space, "max_evaluations": options.evaluations}
    if name == MAPPED:
        return prepare_minimize(arguments, partial(with_own_data, options))
    return prepare_minimize(
        arguments | {"algorithm": getattr(jaxde, name)(), "trials": options.trials}
    )


def with_own_data(options: argparse.Namespace, fun, key: int, **arguments):
    """As a fit for each pixel: `vmap` over the data, here a shift of the function."""
    import jax

    import jaxde

    def fit(key, shift):
        return jaxde.minimize(lambda x: fun(x - shift), key=key, **arguments)

    keys = jax.random.split(jax.random.key(key), options.trials)
    return jax.vmap(fit)(keys, jax.random.uniform(keys[0], (options.trials, options.dimension)))


def speed_ratio(measured: Measurement, peer: Measurement | None) -> str:
    if peer is None:
        return ""
    return f"{peer.nanoseconds_per_evaluation / measured.nanoseconds_per_evaluation:.2f}"


def main() -> None:
    options = parse_options()
    plain = Workload(
        trials=min(options.trials, PYGMO_MAX_TRIALS),
        members=PYGMO_MEMBERS,
        dimension=options.dimension,
        generations=options.evaluations // PYGMO_MEMBERS - 1,
    )
    pygmo = "pygmo de", "float64", plain.trials
    entries = {
        (name, dtype, options.trials): Entry(partial(prepare_algorithm, name, options), dtype)
        for name in options.algorithms
        for dtype in options.dtypes
    }
    if is_installed("pygmo"):
        entries[pygmo] = Entry(partial(prepare_pygmo, plain), jax_dtype=None)
    measurements = measure_in_turn(entries, options.repeats)

    print_header(
        *("Algorithm", "Type", "Trials", "Device", "Evaluations", "ns each", "Speed / pygmo"),
        *("Compile s", "Host MiB", "Device MiB"),
    )
    peer = measurements.get(pygmo)
    for labels, measured in measurements.items():
        print_row(
            *labels,
            measured.device,
            f"{measured.evaluations:,}",
            f"{measured.nanoseconds_per_evaluation:,.1f}",
            speed_ratio(measured, peer),
            "" if labels == pygmo else f"{measured.compile_seconds:.2f}",
            mebibytes(measured.host_bytes),
            mebibytes(measured.device_bytes),
        )


if __name__ == "__main__":
    main()
