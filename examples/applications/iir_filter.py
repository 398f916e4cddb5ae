"""A low-pass IIR filter with 8-bit coefficients (after Storn, in Price et al. 2005, 7.8).

The variables are the poles, zeros and gains of two second-order sections. The cost sees only the
rounded coefficients, so it is a staircase, and 0 once the response fits the mask. The mask is this
example's own.
"""

import argparse

import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde import operators

SCALE = 64  # a coefficient is a whole number from -128 to 127, over this
PASS_EDGE, STOP_EDGE = 0.2, 0.32  # in units of the Nyquist frequency
RIPPLE, FLOOR = 0.5, -40.0  # dB

SPACE = {
    "gain": jaxde.Real(0.05, 0.9, shape=2, log=True),
    "zero_radius": jaxde.Real(0, 1, shape=2),
    "zero_angle": jaxde.Real(0, np.pi, shape=2),
    "pole_radius": jaxde.Real(0, 0.98, shape=2),
    "pole_angle": jaxde.Real(0, np.pi, shape=2),
}


def quadratic(radius, angle):
    return jnp.stack([jnp.ones(2), -2 * radius * jnp.cos(angle), radius**2], axis=1)


def band(low, high):
    """Frequencies that crowd towards the edges, where a mask is hardest to meet."""
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 64))) / 2


def decibels(b, a, frequencies):
    angles = np.pi * np.outer(np.arange(3), frequencies)

    def power(c):
        return (c @ np.cos(angles)) ** 2 + (c @ np.sin(angles)) ** 2

    return 10 * jnp.log10(jnp.prod(power(b) / power(a), axis=0))


def design(p):
    b = jnp.round(SCALE * p["gain"][:, None] * quadratic(p["zero_radius"], p["zero_angle"]))
    a = jnp.round(SCALE * quadratic(p["pole_radius"], p["pole_angle"]))
    # The margins cover what the response does between the sampled frequencies.
    passing = jnp.abs(decibels(b, a, band(0, PASS_EDGE))) - (RIPPLE - 0.01)
    stopping = decibels(b, a, band(STOP_EDGE, 1)) - (FLOOR - 0.05)
    excess = jnp.maximum(jnp.concatenate([passing, stopping]), 0)
    return jaxde.Outcome(jnp.sum(excess**2), aux=(b.astype(int), a.astype(int)))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    algorithm = jaxde.DE(
        "best/1/bin",
        population_size=60,
        F=operators.Jitter("uniform", 0.82, 0.001),
        CR=1.0,
        repair=operators.bounce_back,
    )
    # So greedy a search often stalls on a stair; hence many trials.
    runs = jaxde.minimize(
        design,
        SPACE,
        algorithm=algorithm,
        key=options.key,
        trials=64 if options.quick else 128,
        target=0,
        max_generations=300,
    )
    print(f"{np.sum(runs.success)} of {len(runs.success)} trials meet the mask")
    b, a = map(np.asarray, runs.best().aux)
    for numerator, denominator in zip(b, a, strict=True):
        print(f"section {numerator} / {denominator}")

    frequencies = np.linspace(0, 1, 4001)
    response = np.abs(np.prod(np.fft.rfft(b, 8000) / np.fft.rfft(a, 8000), axis=0))
    ripple = np.abs(20 * np.log10(response[frequencies <= PASS_EDGE])).max()
    floor = 20 * np.log10(response[frequencies >= STOP_EDGE].max())
    radius = max(np.abs(np.roots(denominator)).max() for denominator in a)
    print(f"pass band within {ripple:.2f} dB (mask {RIPPLE})")
    print(f"stop band below {floor:.2f} dB (mask {FLOOR})\nlargest pole radius {radius:.3f}")
    if not (ripple <= RIPPLE and floor <= FLOOR and radius < 1):
        raise SystemExit("The filter breaks the mask, or is unstable.")


if __name__ == "__main__":
    main()
