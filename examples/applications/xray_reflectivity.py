"""Thin films from X-ray reflectivity (after Wormington et al., in Price et al. 2005, 7.10).

The sample is oxidised tantalum on sapphire. Its fringes give the misfit a false minimum for every
thickness that matches a few of them. The counts are synthetic: the book's fitted sample, put
through Parratt's recursion with approximate optical constants, plus Poisson noise.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

WAVELENGTH = 0.15406  # nm, copper K-alpha
ANGLES = np.radians(np.linspace(0.1, 4.0, 128))
# 1 - n for a density of 1 g/cm3, from the top down: Ta2O5, Ta, Al2O3.
CONTRAST = np.array([2.70 - 0.164j, 2.59 - 0.197j, 3.14 - 0.039j]) * 1e-6
SAPPHIRE = 3.99  # g/cm3

TRUTH = {
    "thickness": np.array([2.70, 10.49]),  # nm
    "roughness": np.array([0.71, 0.45, 0.38]),  # nm
    "density": np.array([8.6, 16.1]),  # g/cm3
    "intensity": 1e9,  # counts
    "background": 100.0,
}
SPACE = {
    "thickness": jaxde.Real([0.5, 4], [5, 25]),
    "roughness": jaxde.Real(0.1, 1, shape=3),
    "density": jaxde.Real([5, 12], [11, 18]),
    "intensity": jaxde.Real(3e8, 3e9, log=True),
    "background": jaxde.Real(10, 1000, log=True),
}


@jax.jit
def counts(sample):
    decrements = [0j, *(CONTRAST * jnp.append(sample["density"], SAPPHIRE))]
    # The normal part of the wave vector, in the air and in each material.
    k = [2 * np.pi / WAVELENGTH * jnp.sqrt(np.sin(ANGLES) ** 2 - 2 * d) for d in decrements]

    def fresnel(j):  # damped by roughness as Névot and Croce have it
        damping = jnp.exp(-2 * k[j] * k[j + 1] * sample["roughness"][j] ** 2)
        return (k[j] - k[j + 1]) / (k[j] + k[j + 1]) * damping

    amplitude = fresnel(2)
    for j in (1, 0):
        below = amplitude * jnp.exp(2j * k[j + 1] * sample["thickness"][j])
        amplitude = (fresnel(j) + below) / (1 + fresnel(j) * below)
    return sample["intensity"] * jnp.abs(amplitude) ** 2 + sample["background"]


def misfit(sample, measured):
    """In logarithms, since the counts span seven decades."""
    return jnp.mean(jnp.abs(jnp.log10(counts(sample) / measured)))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer and shorter trials")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    measured = np.random.default_rng(0).poisson(counts(TRUTH)).astype(float)
    # A trial often settles in a false minimum; hence several.
    runs = jaxde.minimize(
        misfit,
        SPACE,
        args=(measured,),
        algorithm=jaxde.DE("best/1/bin", population_size=40, F=0.7, CR=0.5),
        key=options.key,
        trials=16 if options.quick else 32,
        max_generations=200 if options.quick else 600,
    )
    costs = np.asarray(runs.fun)
    agreeing = np.sum(costs < 2 * costs.min())
    print(f"{agreeing} of {len(costs)} trials are near the least misfit, {costs.min():.4f}")
    sample = runs.best().x
    with np.printoptions(precision=3):
        for name, true in TRUTH.items():
            print(f"{name:>10} {np.atleast_1d(sample[name])}, truly {np.atleast_1d(true)}")

    for name in ("thickness", "roughness", "density"):
        if not np.allclose(sample[name], TRUTH[name], rtol=0.05):
            raise SystemExit(f"The {name} is off by more than 5%.")


if __name__ == "__main__":
    main()
