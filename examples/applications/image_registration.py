"""Rigid registration of two 3-D images (after Salomon et al., in Price et al. 2005, 7.6).

Find the shift and the rotation that lay one scan over another, to within a voxel and a degree.
The search looks at one voxel in 81 first; its population then goes on with one in 9. The scans
are synthetic: a phantom of soft ellipsoids in two poses, each with its own noise.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.scipy.spatial.transform import Rotation

import jaxde

SIZE = 64
CENTRE = (SIZE - 1) / 2
VOXELS = np.indices((SIZE,) * 3).reshape(3, -1) - CENTRE
TRUTH = {"shift": np.array([6.3, -4.1, 2.7]), "degrees": np.array([-14.0, 9.0, 17.0])}
SPACE = {"shift": jaxde.Real(-10, 10, shape=3), "degrees": jaxde.Real(-20, 20, shape=3)}
# The center, the half axes and the brightness of each ellipsoid.
PHANTOM = [
    ((0, 0, 0), (17, 22, 14), 1.0),
    ((-7, 4, 2), (4, 10, 5), -0.8),
    ((7, 2, -3), (3, 8, 6), -0.6),
    ((2, -14, 4), (6, 4, 4), 0.9),
    ((9, 12, 5), (4, 4, 4), 1.0),
]


@jax.jit
def moved(pose, points):
    rotation = Rotation.from_euler("xyz", pose["degrees"], degrees=True).as_matrix()
    return jnp.matmul(rotation, points, precision="highest") + pose["shift"][:, None]


def scan(points, rng):
    image = rng.normal(0, 0.02, points.shape[1])
    for center, axes, brightness in PHANTOM:
        radius = np.linalg.norm((points.T - center) / axes, axis=1)
        image += brightness * (1 + np.tanh(min(axes) * (1 - radius) / 1.5)) / 2
    return image


def mismatch(pose, image, points, values):
    seen = map_coordinates(image, moved(pose, points) + CENTRE, order=1, mode="nearest")
    return jnp.mean((seen - values) ** 2)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the coarse level")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    rng = np.random.default_rng(0)
    image = scan(VOXELS, rng).reshape((SIZE,) * 3)
    other = scan(np.asarray(moved(TRUTH, VOXELS)), rng)

    algorithm = jaxde.DE("current-to-best/1/exp", population_size=16, F=0.525, CR=0.8)
    state = None
    for stride, generations in [(81, 60)] if options.quick else [(81, 60), (9, 20)]:
        runs = jaxde.minimize(
            mismatch,
            SPACE,
            args=(image, VOXELS[:, ::stride], other[::stride]),
            algorithm=algorithm,
            key=options.key,
            x0=state,  # its members are evaluated again, since the cost has changed
            trials=8,
            max_generations=generations,
        )
        state = runs.state
        print(f"one voxel in {stride}: mismatch", np.asarray(runs.fun).round(4))

    for name, true in TRUTH.items():
        found = np.asarray(runs.best().x[name])
        print(f"{name:>7} {found.round(2)}, truly {true}")
        if not np.abs(found - true).max() < 1:
            raise SystemExit(f"The pose is off by more than 1 in {name}.")


if __name__ == "__main__":
    main()
