"""Minimize Rastrigin's function once, then run many independent trials as one program."""

import argparse

import jax.numpy as jnp

import jaxde


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    trials = 20 if parser.parse_args(argv).quick else 1000
    bounds = [(-5.12, 5.12)] * 5

    result = jaxde.minimize(rastrigin, bounds)
    print("One run, with nothing to tune", result, sep="\n")

    classic = jaxde.DE("rand/1/bin", population_size=30, F=0.5, CR=0.1)
    runs = jaxde.minimize(
        rastrigin, bounds, algorithm=classic, trials=trials, target=1e-4, max_evaluations=20_000
    )
    print(f"\n{trials} trials of classic DE", runs, sep="\n")


if __name__ == "__main__":
    main()
