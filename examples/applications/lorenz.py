"""Fitting Lorenz's chaotic equations, solved by diffrax, to a noisy record of one coordinate.

The unknowns are the three parameters and the starting point. Nearby orbits part ways, so the
misfit has many false minima. The record is synthetic, from SciPy's solver. Needs diffrax.
"""

import argparse

import diffrax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxde

TIMES = np.linspace(0, 3, 61)
NOISE = 0.1
TRUTH = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3, "start": np.array([-5.0, -2.0, 28.0])}
SPACE = {
    "sigma": jaxde.Real(1, 20),
    "rho": jaxde.Real(10, 50),
    "beta": jaxde.Real(0.5, 6),
    "start": jaxde.Real([-20, -25, 0], [20, 25, 50]),
}


def lorenz(t, state, p):
    x, y, z = state
    return p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z


def misfit(p, record):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, p: jnp.stack(lorenz(t, state, p))),
        diffrax.Tsit5(),
        t0=TIMES[0],
        t1=TIMES[-1],
        dt0=0.01,
        y0=p["start"],
        args=p,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-4),
        adjoint=diffrax.ForwardMode(),  # no gradient is needed, and this is the plainest loop
        max_steps=300,
        throw=False,  # a failed solve gives infinities, which rank last
    )
    return jnp.sqrt(jnp.mean((solution.ys[:, 0] - record) ** 2))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at the first rough fit")
    parser.add_argument("--key", type=int, default=0, help="the seed of the search")
    options = parser.parse_args(argv)

    span = TIMES[0], TIMES[-1]
    orbit = solve_ivp(lorenz, span, TRUTH["start"], t_eval=TIMES, args=(TRUTH,), rtol=1e-9)
    record = orbit.y[0] + np.random.default_rng(0).normal(0, NOISE, len(TIMES))

    result = jaxde.minimize(
        misfit,
        SPACE,
        args=(record,),
        key=options.key,
        target=1.2 * NOISE if options.quick else None,
        max_evaluations=100_000,
    )
    print(f"misfit {result.fun:.3f} at a noise of {NOISE}, after {result.nfev:,} evaluations")
    for name, true in TRUTH.items():
        print(f"{name:>5} {np.asarray(result.x[name], float).round(2)}, truly {np.round(true, 2)}")

    errors = [abs(float(result.x[name]) / TRUTH[name] - 1) for name in ("sigma", "rho", "beta")]
    tolerance = 0.25 if options.quick else 0.05
    if not (result.fun <= 1.2 * NOISE and max(errors) < tolerance):
        raise SystemExit(f"The fit is above the noise, or a parameter is over {tolerance:.0%} off.")


if __name__ == "__main__":
    main()
