"""Price's noisy sphere (Price et al. 2005, 4.7.1): how near each treatment of noise comes.

Every entry is the noise-free cost of a point: the median over the trials.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde.operators import Draws

NOISE = 1e-6
SPACE = jaxde.Real(-100, 100, shape=10, bounded=False)
PLAIN = jaxde.DE("rand/1/bin", population_size=50, F=0.9, CR=1.0)


@jaxde.noisy
def sphere(x: jax.Array, key: jax.Array, in_x: float, in_cost: float) -> jax.Array:
    u = Draws(jax.random.key_data(key)).uniform(len(x) + 1)  # cheaper than jax.random
    return jnp.sum((x + in_x * (u[1:] - 0.5)) ** 2) + in_cost * u[0]


def true_costs(algorithm: jaxde.Algorithm, estimate: bool, **options: object) -> list[np.ndarray]:
    """The noise-free cost of each trial's result, with noise in x and with noise in the cost."""
    runs = (
        jaxde.minimize(sphere, SPACE, algorithm=algorithm, args=args, estimate=estimate, **options)
        for args in [(NOISE, 0.0), (0.0, NOISE)]
    )
    return [np.sum(np.square(run.x), axis=1) for run in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two rows, and few trials")
    quick = parser.parse_args().quick
    generations, trials = 4000, 2 if quick else 20
    share = 1000 / generations
    rows = {
        "The final best": (PLAIN, False),
        "`TimeAveraged(de)`": (jaxde.TimeAveraged(PLAIN, share), False),
        "The fresh estimate's choice": (PLAIN, True),
        "`Repeated(de, 4)`": (jaxde.Repeated(PLAIN, 4), False),
        "`Reevaluated(de)`": (jaxde.Reevaluated(PLAIN), False),
        "`TimeAveraged(Reevaluated(de))`": (
            jaxde.TimeAveraged(jaxde.Reevaluated(PLAIN), share),
            False,
        ),
    }
    print("| Point | Noise in x | Beats the final best | Noise in the cost | Beats it |")
    print("|---|--:|--:|--:|--:|")
    finals = None
    for label, (algorithm, estimate) in list(rows.items())[: 2 if quick else None]:
        costs = true_costs(algorithm, estimate, max_generations=generations, trials=trials)
        finals = finals or costs
        cells = (
            f"{np.median(own):.1e} | {'' if own is final else f'{np.sum(own < final)} of {trials}'}"
            for own, final in zip(costs, finals, strict=True)
        )
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
