"""Identifying a two-additive Choquet integral (after Feoktistov 2006, 10.1).

The integral merges five criteria into one score, with a weight for each criterion and an
interaction for each pair. Constraints keep the score from falling when a criterion improves.
The scores are synthetic, from planted values that lie on the edge of two of the constraints.
"""

import argparse

import jax.numpy as jnp
import numpy as np

import jaxde

CRITERIA = 5
FIRST, SECOND = np.triu_indices(CRITERIA, 1)
IN_PAIR = np.eye(CRITERIA)[FIRST] + np.eye(CRITERIA)[SECOND]

WEIGHTS = np.array([0.30, 0.25, 0.20, 0.15, 0.10])
INTERACTIONS = np.array([0.25, -0.15, 0.0, 0.10, 0.10, -0.10, 0.0, 0.15, 0.0, -0.05])
SPACE = {
    "weights": jaxde.Real(0, 1, shape=CRITERIA),
    "interactions": jaxde.Real(-1, 1, shape=len(FIRST)),
}


def choquet(weights, interactions, items):
    return items @ weights - abs(items[:, FIRST] - items[:, SECOND]) @ interactions / 2


def identify(p, items, scores):
    weights = p["weights"] / p["weights"].sum()  # cheaper than an equality constraint
    return jaxde.Outcome(
        jnp.sum((choquet(weights, p["interactions"], items) - scores) ** 2),
        inequality=jnp.abs(p["interactions"]) @ IN_PAIR / 2 - weights,
        aux=weights,
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short search, for a rough answer")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    items = np.random.default_rng(0).uniform(size=(60, CRITERIA))
    result = jaxde.minimize(
        identify,
        SPACE,
        args=(items, choquet(WEIGHTS, INTERACTIONS, items)),
        algorithm=jaxde.DE("Rand3", population_size=120, F=0.9, CR=0.5),
        key=options.key,
        max_generations=3000 if options.quick else 10_000,
    )
    weights, interactions = np.asarray(result.aux), np.asarray(result.x["interactions"])
    with np.printoptions(precision=3, suppress=True, floatmode="fixed", linewidth=100):
        print(f"weights      {weights}\n  planted    {WEIGHTS}")
        print(f"interactions {interactions}\n  planted    {INTERACTIONS}")
    error = max(np.abs(weights - WEIGHTS).max(), np.abs(interactions - INTERACTIONS).max())
    print(f"largest error {error:.2g}, violation {result.violation:.2g}")

    tolerance = 0.05 if options.quick else 0.005
    if not (result.success and error < tolerance):
        raise SystemExit(f"The answer is infeasible, or off by more than {tolerance}.")


if __name__ == "__main__":
    main()
