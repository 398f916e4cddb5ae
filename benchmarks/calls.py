"""What a call of `minimize` costs beside its search: python benchmarks/calls.py [--many 2000]

Linux only, since it counts the memory mappings of the process.
"""

import argparse
import gc
import pathlib
import statistics
import time

import jax.numpy as jnp
import numpy as np
from harness.markdown import print_header, print_row

import jaxde

BOX = [(-5, 5)] * 2


def print_table(titles, rows):
    print_header(*titles)
    for row in rows:
        print_row(*row)
    print()


def seconds(fun, space=BOX, **options):
    began = time.perf_counter()
    np.asarray(jaxde.minimize(fun, space, **options).fun)
    return time.perf_counter() - began


def bowl(center):
    return lambda x: jnp.sum((x - center) ** 2)


def footprint():
    gc.collect()
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[1])
    return f"{pages / 256:.0f}", len(pathlib.Path("/proc/self/maps").read_text().splitlines())


def time_of_calls():
    same = bowl(1.0)
    first = seconds(same)
    scalars = {f"x{k}": jaxde.Real(-5, 5) for k in range(2000)}
    short = {"max_generations": 10}
    times = {
        "The first": first,
        "A new lambda, with another number": seconds(bowl(2.0)),
        "The same again, median of 50": statistics.median(seconds(same) for _ in range(50)),
        "The first, on a vector of 2,000": seconds(same, jaxde.Real(-5, 5, 2000), **short),
        "The first, on a dict of 2,000 scalars": seconds(
            lambda p: same(jnp.stack(list(p.values()))), scalars, **short
        ),
    }
    rows = [(name, f"{1e3 * t:,.0f}", f"{t / first:.3f}") for name, t in times.items()]
    print_table(["Call", "ms", "Against the first"], rows)


def memory_of_many(count, programs):
    """Objectives that differ in their numbers, and then some that differ in their programs."""
    rows = [("At the start", *footprint())]
    for k in range(1, count + 1):
        seconds(bowl(k / count))
        if k in (count // 2, count):
            rows.append((f"{k:,} with other numbers", *footprint()))
    for k in range(1, programs + 1):
        seconds(lambda x, k=k: jnp.sum(jnp.tanh(x) ** (2 * k)), max_generations=1)
        if k in (programs // 2, programs):
            rows.append((f"And {k:,} with other programs", *footprint()))
    print_table(["After objectives", "Resident MiB", "Mappings"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--many", type=int, default=2000, help="objectives with other numbers")
    parser.add_argument("--programs", type=int, default=100, help="with other programs")
    options = parser.parse_args()
    time_of_calls()
    memory_of_many(options.many, options.programs)
