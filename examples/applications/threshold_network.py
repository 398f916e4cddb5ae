"""Training a small network whose hidden units are either on or off.

Their gradient is zero everywhere, so backpropagation cannot train them. The data are synthetic:
two interlocking half moons, with noise. The check is on points that the search never saw.
"""

import argparse

import jax.numpy as jnp
import numpy as np

import jaxde


def layer(inputs, outputs):
    return {"w": jaxde.Real(-1, 1, shape=(inputs, outputs)), "b": jaxde.Real(-1, 1, shape=outputs)}


SPACE = [layer(2, 8), layer(8, 1)]


def network(layers, points):
    hidden, output = layers
    units = jnp.sign(points @ hidden["w"] + hidden["b"][None])
    return (units @ output["w"] + output["b"][None])[:, 0]


def hinge_loss(layers, points, labels):
    return jnp.mean(jnp.maximum(1 - labels * network(layers, points), 0))


def moons(count, rng):
    labels, angles = rng.choice([-1.0, 1.0], count), rng.uniform(0, np.pi, count)
    points = labels[:, None] * np.stack([np.cos(angles) - 0.5, np.sin(angles) - 0.25], axis=1)
    return points + rng.normal(0, 0.1, points.shape), labels


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at a rough classifier")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    rng = np.random.default_rng(0)
    training, (points, labels) = moons(256, rng), moons(5000, rng)
    result = jaxde.minimize(
        hinge_loss,
        SPACE,
        args=training,
        key=options.key,
        target=0.05 if options.quick else 0,
        max_evaluations=300_000,
    )
    accuracy = np.mean(np.sign(np.asarray(network(result.x, points))) == labels)
    print(f"training loss {result.fun:.4f} after {result.nfev:,} evaluations")
    print(f"{accuracy:.1%} of {len(labels)} new points are classified correctly")

    goal = 0.9 if options.quick else 0.95
    if not accuracy >= goal:
        raise SystemExit(f"That is under {goal:.0%}.")


if __name__ == "__main__":
    main()
