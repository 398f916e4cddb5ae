"""A mirror for a wanted pattern of light (after Corcoran and Doyle, in Price et al. 2005, 7.2).

In two dimensions, a cubic Bézier curve reflects a lamp at the origin onto a screen. The wanted
pattern is synthetic: that of a parabola round the lamp. Other shapes cast it too, so the check is
on the light. Constraints keep to mirrors that reflect each ray just once.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

SCREEN = 3.0  # its height above the lamp
EDGES = np.linspace(-1, 1, 17)  # of the bins on it
# The parabola y = (x^2 - 1)/2 sends up at x the ray that left 2 arctan(x) from straight down.
WANTED = np.diff(2 * np.arctan(EDGES))
# The control points, from the left rim to the right.
SPACE = {"x": jaxde.Real([-2, -2, 0, 0], [0, 0, 2, 2]), "y": jaxde.Real(-2, 1, shape=4)}


def cross(u, v):
    return (u.conj() * v).imag


def trace(mirror, rays=49):
    """The share of the light that is misplaced. Points and directions are complex numbers."""
    control, t = mirror["x"] + 1j * mirror["y"], np.linspace(0, 1, rays)
    point = control @ np.stack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    tangent = jnp.diff(control) @ np.stack([(1 - t) ** 2, 2 * t * (1 - t), t**2])
    ray = point.conj() * tangent / tangent.conj()
    hit = point.real + (SCREEN - point.imag) * ray.real / ray.imag

    # The light between two neighboring rays spreads evenly between their hits.
    light = jnp.angle(point[1:] * point[:-1].conj())
    low, width = jnp.minimum(hit[1:], hit[:-1]), jnp.abs(jnp.diff(hit)) + 1e-6
    cast = jnp.diff(jnp.clip((EDGES[:, None] - low[None]) / width[None], 0, 1) @ light)
    spilled = light.sum() - cast.sum()

    at_least_zero = {
        "faces the lamp": light,
        "is hollow": cross(tangent[:-1], tangent[1:]),
        "rays go up": ray.imag,
        "rays clear the left rim": cross(ray[1:], point[0] - point[1:]),
        "rays clear the right rim": cross(point[-1] - point[:-1], ray[:-1]),
    }
    return jaxde.Outcome(
        (jnp.abs(cast - WANTED).sum() + spilled) / WANTED.sum(),
        inequality={name: -values.min() for name, values in at_least_zero.items()},
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer trials")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    runs = jaxde.minimize(
        trace,
        SPACE,
        algorithm=jaxde.DE("best/2/bin", population_size=40, F=0.7, CR=0.9),
        key=options.key,
        trials=4 if options.quick else 12,
        target=0.005,
        max_generations=1500,
    )
    costs = np.where(np.asarray(runs.violation) == 0, runs.fun, np.inf)
    print("misplaced light in each trial", costs.round(3))
    mirror = jax.device_get(runs.best().x)
    print(f"control points\n  x {mirror['x'].round(3)}\n  y {mirror['y'].round(3)}")

    finely = jax.jit(functools.partial(trace, rays=2001))
    parabola = {"x": np.array([-3, -1, 1, 3]) / 3, "y": np.array([0, -2, -2, 0]) / 3}
    error, reference = finely(mirror).cost, finely(parabola).cost
    print(f"with 2001 rays it misplaces {error:.2%}, and the parabola {reference:.2%}")
    if not reference < 0.002:
        raise SystemExit("The ray tracer disagrees with the parabola's formula.")
    if not (np.isfinite(costs.min()) and error < 0.02):
        raise SystemExit("No feasible mirror misplaces under 2% of the light.")


if __name__ == "__main__":
    main()
