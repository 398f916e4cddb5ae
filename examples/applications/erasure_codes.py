"""Erasure codes of rate 1/2 (Shokrollahi and Storn, in Price et al. 2005, 7.7).

A code is drawn from two distributions: lambda and rho give the shares of a graph's edges that meet
message nodes and check nodes of each degree. Its threshold is the largest share of lost bits that
it recovers. The search has to match the three thresholds of the book's Table 7.11.
"""

import argparse

import jax.numpy as jnp
import numpy as np

import jaxde

RATE = 0.5
# The degrees of the message nodes and of the check nodes, and the published threshold.
CODES = [
    ((2, 3, 6, 20), (7, 8), 0.4939),
    ((2, 3, 7, 25), (7, 8), 0.4948),
    ((2, 3, 7, 30), (8, 9), 0.4955),
]


def shares(free, left, right):
    """Three shares are free. The others follow from the rate, and from each side's sum of 1."""
    rho = jnp.stack([free[2], 1 - free[2]])
    rest = 1 - free[:2].sum()
    nodes = jnp.sum(rho / right) / (1 - RATE) - jnp.sum(free[:2] / left[1:3])
    first = (nodes - rest / left[3]) / (1 / left[0] - 1 / left[3])
    return jnp.stack([first, free[0], free[1], rest - first]), rho


def design(free, left, right):
    """Decoding succeeds if loss * lambda(1 - rho(1 - x)) < x for every x in (0, 1]."""
    lam, rho = shares(free, left, right)
    x = np.linspace(0.003, 0.999, 400) ** 2
    # 1 - (1 - x)^k, in a form that keeps its digits at small x.
    unsolved = -rho @ jnp.expm1(jnp.outer(right - 1, np.log1p(-x)))
    threshold = jnp.min(x / (lam @ unsolved[None] ** (left[:, None] - 1)))
    return jaxde.Outcome(-threshold, inequality=-lam, aux=(lam, rho))


def decodes(loss, lam, rho, left, right):
    """Follow the decoder round by round, in float64: do the losses die out?"""
    lam, rho, x = lam / lam.sum(), rho / rho.sum(), loss
    while x > 1e-4:
        x, before = loss * lam @ (1 - rho @ (1 - x) ** (right - 1)) ** (left - 1), x
        if not x < before * (1 - 1e-7):
            return False
    return True


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first code")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    algorithm = jaxde.DE("best/2/bin", population_size=50, F=0.5, CR=1.0)
    for left, right, published in CODES[: 1 if options.quick else None]:
        degrees = np.array(left, float), np.array(right, float)
        result = jaxde.minimize(
            design,
            jaxde.Real(0, 1, shape=3),
            args=degrees,
            algorithm=algorithm,
            key=options.key,
            max_evaluations=15_000,
        )
        lam, rho = (np.asarray(side, float) for side in result.aux)
        print(f"threshold {-result.fun:.5f}, published {published}")
        print(f"  lambda {lam.round(5)} at degrees {left}\n  rho    {rho.round(5)} at {right}")

        rate = 1 - np.sum(rho / right) / np.sum(lam / left)
        if not result.success or abs(rate - RATE) > 1e-5:
            raise SystemExit(f"This is no code of rate {RATE}.")
        if not decodes(published, lam, rho, *degrees):
            raise SystemExit(f"The decoder stalls at a loss of {published}.")


if __name__ == "__main__":
    main()
