"""Locating 56 earthquakes at once (after Růžek and Kvasnička, in Price et al. 2005, 7.5).

Sixteen stations each record the first wave to arrive through a layered crust. Which wave that is
changes with the source, so the misfit has kinks. `jax.vmap` runs one search for each event.
The layers are the book's; the stations and the arrival times are synthetic.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

SPEEDS = np.array([5.7, 6.0, 6.4, 7.9])  # km/s
TOPS = np.array([0.0, 5.0, 18.0, 39.0])  # km
THICKNESS = np.diff(TOPS, append=1000)
SPACE = {"focus": jaxde.Real([0, 0, 0.1], [350, 400, 80]), "time": jaxde.Real(-20, 20)}

EVENTS = np.array([(x, y, 40.0) for x in range(25, 350, 50) for y in range(25, 400, 50)])
STATIONS = np.array([(x, y) for x in np.linspace(30, 320, 4) for y in np.linspace(30, 370, 4)])
STATIONS += np.random.default_rng(0).uniform(-30, 30, STATIONS.shape)


def direct_wave(distance, depth):
    """Shoot a ray up from the focus, and aim it at the stations by Newton's method."""
    crossed = jnp.clip(depth - TOPS, 0, THICKNESS)
    fastest = jnp.max(jnp.where(crossed > 0, SPEEDS, 0))
    layers = list(zip(crossed, jnp.minimum(SPEEDS / fastest, 1), SPEEDS, strict=True))

    def aim(_, slope):  # the tangent of the ray's angle to the vertical, at the focus
        def reach(slope):
            return sum(h * r * slope / jnp.sqrt(1 + (1 - r**2) * slope**2) for h, r, _ in layers)

        reached, rate = jax.jvp(reach, (slope,), (jnp.ones_like(slope),))
        return slope + (distance - reached) / rate

    slope = jax.lax.fori_loop(0, 5, aim, distance / depth)
    delay = sum(h / v * jnp.sqrt(1 + (1 - r**2) * slope**2) for h, r, v in layers)
    return (distance * slope / fastest + delay) / jnp.sqrt(1 + slope**2)


def head_wave(distance, depth, layer):
    """Down to the top of a faster layer, along it, and up; infinite where there is none."""
    crossed = THICKNESS[:layer] + jnp.clip(TOPS[1 : layer + 1] - depth, 0, THICKNESS[:layer])
    angles = np.arcsin(SPEEDS[:layer] / SPEEDS[layer])
    exists = (depth <= TOPS[layer]) & (distance >= jnp.sum(crossed * np.tan(angles)))
    time = distance / SPEEDS[layer] + jnp.sum(crossed * (np.cos(angles) / SPEEDS[:layer]))
    return jnp.where(exists, time, jnp.inf)


def travel_times(focus):
    distance = jnp.hypot(STATIONS[:, 0] - focus[0], STATIONS[:, 1] - focus[1])
    heads = [head_wave(distance, focus[2], layer) for layer in (1, 2, 3)]
    return jnp.min(jnp.stack([direct_wave(distance, focus[2]), *heads]), axis=0)


def misfit(source, arrivals):
    return jnp.sqrt(jnp.mean((source["time"] + travel_times(source["focus"]) - arrivals) ** 2))


@jax.jit
@jax.vmap
def locate(arrivals, key):
    algorithm = jaxde.DE("rand/1/bin", population_size=40, F=0.7, CR=0.5)
    result = jaxde.minimize(
        misfit,
        SPACE,
        args=(arrivals,),
        algorithm=algorithm,
        key=key,
        target=3e-4,
        max_evaluations=100_000,
    )
    return result.x["focus"], result.nfev


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four events")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    events = EVENTS[::14] if options.quick else EVENTS
    arrivals = jax.jit(jax.vmap(travel_times))(events)
    foci, nfev = locate(arrivals, jax.random.split(jax.random.key(options.key), len(events)))

    errors = np.linalg.norm(np.asarray(foci) - events, axis=1)
    print(f"{np.sum(errors < 1)} of {len(events)} events located to within 1 km")
    print(f"median error {np.median(errors):.3f} km, largest {errors.max():.3f} km")
    print(f"median evaluations {np.median(nfev):,.0f}")
    if not errors.max() < 1:
        raise SystemExit("An event is misplaced.")


if __name__ == "__main__":
    main()
