"""How jaxde's time and memory grow with ten times the members, dimensions, trials or generations.

Program memory is what XLA sets aside for the whole run under `jit`. Process memory is the peak of
a fresh process that calls `minimize` directly, above that of a tiny run: resident memory on a CPU,
device memory where the device reports it. Ratios are to the base case.
"""

import argparse
from functools import partial

from harness.libraries import minimize_arguments, prepare_jaxde, program_bytes
from harness.markdown import mebibytes, print_header, print_row
from harness.timing import Entry, Measurement, fresh_process, measure_in_turn, start_jax
from harness.workload import Workload

# Large enough that neither a call's fixed cost nor the compiler's memory hides the growth.
BASE = Workload(trials=64, members=512, dimension=64, generations=50)
TINY = Workload(trials=2, members=8, dimension=4, generations=BASE.generations)
FACTOR = 10


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--axes", nargs="+", choices=Workload._fields, default=Workload._fields)
    add("--base", nargs=4, type=int, default=BASE, metavar=tuple(map(str.upper, Workload._fields)))
    add("--dtype", choices=["float32", "float64"], default="float32")
    add("--repeats", type=int, default=3, help="warm calls of each case")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    return options


def classic_bytes(workload: Workload, dtype: str) -> int:
    start_jax(dtype)
    import jaxde

    return program_bytes(jaxde.minimize, minimize_arguments(workload))


def process_bytes(measured: Measurement) -> int:
    return measured.host_bytes if measured.device_bytes is None else measured.device_bytes


def ratio(value: float, base: float) -> str:
    return f"{value / base:.1f}" if base > 0 else ""


def main() -> None:
    options = parse_options()
    base = Workload(*options.base)
    cases = {"base": base} | {
        f"{FACTOR} x {axis}": base._replace(**{axis: FACTOR * getattr(base, axis)})
        for axis in options.axes
    }
    entries = {
        name: Entry(partial(prepare_jaxde, workload), options.dtype)
        for name, workload in (cases | {"tiny": TINY}).items()
    }
    measured = measure_in_turn(entries, options.repeats)
    seconds = {name: measured[name].warm_seconds for name in cases}
    process = {
        name: process_bytes(measured[name]) - process_bytes(measured["tiny"]) for name in cases
    }
    with fresh_process() as compiler:
        program = {
            name: compiler.submit(classic_bytes, workload, options.dtype).result()
            for name, workload in cases.items()
        }

    print(f"{options.dtype} on {measured['base'].device}.\n")
    print_header(
        *("Case", "Trials x members x D", "Generations"),
        *("Warm s", "Ratio", "Program MiB", "Ratio", "Process MiB", "Ratio"),
    )
    for name, workload in cases.items():
        print_row(
            *(name, workload.shape, workload.generations),
            *(f"{seconds[name]:.3f}", ratio(seconds[name], seconds["base"])),
            *(mebibytes(program[name]), ratio(program[name], program["base"])),
            *(mebibytes(process[name]), ratio(process[name], process["base"])),
        )


if __name__ == "__main__":
    main()
