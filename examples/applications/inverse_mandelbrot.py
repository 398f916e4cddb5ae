"""The inverse fractal problem (after Zelinka, in Price et al. 2005, 7.11).

Given a picture of the points c that stay bounded under z -> a z^b + c, find a and b. The cost is
the number of cells that differ, so it has no slope anywhere. The picture is synthetic: the upper
half of the Mandelbrot set (a = 1, b = 2), on a coarser grid than the book's.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

GRID = np.linspace(-2, 0.5, 50)[None] + 1j * np.linspace(1, 0.02, 16)[:, None]
STEPS, ESCAPE = 20, 10.0


def picture(a, b):
    def step(_, z):
        return jnp.where(jnp.abs(z) < ESCAPE, a * z**b + GRID, z)

    return jnp.abs(jax.lax.fori_loop(0, STEPS, step, jnp.asarray(GRID))) < ESCAPE


def differing_cells(p, wanted):
    return jnp.sum(picture(p["a"], p["b"]) != wanted)


def mandelbrot():
    z = GRID
    for _ in range(STEPS):
        z = np.where(np.abs(z) < ESCAPE, z * z + GRID, z)
    return np.abs(z) < ESCAPE


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer and shorter trials")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    wanted = mandelbrot()
    # Now and then a trial settles on a false likeness; hence several.
    runs = jaxde.minimize(
        differing_cells,
        {"a": jaxde.Real(0, 3), "b": jaxde.Real(0, 3)},
        args=(wanted,),
        algorithm=jaxde.DE("rand/1/bin", population_size=20, F=0.82, CR=0.3),
        key=options.key,
        trials=4 if options.quick else 8,
        target=0,
        max_generations=35 if options.quick else 100,
    )
    for row in wanted:
        print("".join(np.where(row, "#", " ")))
    print(f"cells that differ in each trial, of {wanted.size}:", np.asarray(runs.fun, int))
    a, b = (runs.best().x[name] for name in "ab")
    print(f"a = {a:.4f}, b = {b:.4f}")

    tolerance = 0.1 if options.quick else 0.02
    if not max(abs(a - 1), abs(b - 2)) < tolerance:
        raise SystemExit(f"That is not within {tolerance} of a = 1, b = 2.")


if __name__ == "__main__":
    main()
