"""The peak memory of very many trials, a very large population and very many dimensions.

Each case runs plain DE in a fresh process. Its peak is given above that of the same call at a tiny
size: resident memory on a CPU, device memory where the device reports it.
"""

import argparse

from harness.markdown import mebibytes, print_header, print_row
from harness.timing import fresh_process, peak_resident_bytes, start_jax

# Trials, members, dimensions and the size of a group.
CASES = {
    "trials": (100_000, 20, 5, None),
    "groups": (100_000, 20, 5, 1000),
    "members": (None, 1_000_000, 10, None),
    "dimensions": (None, 50, 100_000, None),
}


def peak_bytes(trials, members, dimension, group_size, generations):
    device = start_jax("float32")
    import jax

    import jaxde

    result = jaxde.minimize(
        lambda x: (x**2).sum(),
        jaxde.Real(-5, 5, shape=dimension),
        algorithm=jaxde.DE(population_size=members),
        trials=trials,
        group_size=group_size,
        max_generations=generations,
    )
    assert (jax.block_until_ready(result).nit == generations).all()
    return (device.memory_stats() or {}).get("peak_bytes_in_use") or peak_resident_bytes()


def measured(*case):
    with fresh_process() as process:
        return process.submit(peak_bytes, *case).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--generations", type=int, default=10)
    options = parser.parse_args()

    print_header("Trials", "Members", "D", "Group", "Populations MiB", "Peak MiB", "Ratio")
    for name in options.cases:
        trials, members, dimension, group = CASES[name]
        tiny = measured(trials and 4, 8, 4, group and 2, options.generations)
        peak = measured(*CASES[name], options.generations) - tiny
        populations = 4 * (trials or 1) * members * dimension
        sizes = (f"{size:,}" if size else "" for size in (trials or 1, members, dimension, group))
        print_row(*sizes, mebibytes(populations), mebibytes(peak), f"{peak / populations:.1f}")


if __name__ == "__main__":
    main()
