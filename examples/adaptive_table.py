"""Table III of Tanabe and Fukunaga (2013): SHADE and JADE at D = 30, published beside measured."""

import argparse

import jax
import numpy as np

import jaxde
from jaxde import problems

ALGORITHMS = {
    "SHADE()": jaxde.SHADE(),
    "SHADE(winners=True)": jaxde.SHADE(winners=True),
    "JADE()": jaxde.JADE(),
}
# The bound, the generations, and the mean and deviation of the final error for SHADE and JADE.
TABLE = {
    "sphere": (100, 1500, (1.0e-70, 4.4e-70), (1.3e-54, 9.2e-54)),
    "rosenbrock": (30, 3000, (0.080, 0.56), (0.32, 1.1)),
    "rastrigin": (5.12, 1000, (1.6e-2, 7.4e-3), (1.4e-4, 6.5e-5)),
    "ackley": (32, 500, (2.5e-10, 9.4e-11), (3.0e-9, 2.2e-9)),
}


def cost(x, which):
    """All four in one function, so that each algorithm is compiled once."""
    return jax.lax.switch(which, [getattr(problems, name)(30).fun for name in TABLE], x)


def published(algorithm, function):
    return TABLE[function][2 if algorithm.startswith("SHADE") else 3]


def errors(algorithm, function, trials):
    bound, generations, *_ = TABLE[function]
    runs = jaxde.minimize(
        cost,
        jaxde.Real(-bound, bound, shape=30),
        algorithm=ALGORITHMS[algorithm],
        args=(list(TABLE).index(function),),
        max_generations=generations,
        trials=trials,
    )
    return np.asarray(runs.fun)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row, with 6 trials for 50")
    quick = parser.parse_args().quick
    print("| Algorithm | Function | Published | Measured |\n|---|---|---|---|")
    for algorithm in ["JADE()"] if quick else ALGORITHMS:
        for function in ["ackley"] if quick else TABLE:
            with jax.enable_x64():
                found = errors(algorithm, function, 6 if quick else 50)
            rows = published(algorithm, function), (found.mean(), found.std(ddof=1))
            cells = (f"{mean:.1e} ({deviation:.1e})" for mean, deviation in rows)
            print(f"| `{algorithm}`", function, *cells, sep=" | ", end=" |\n", flush=True)


if __name__ == "__main__":
    main()
