"""Checks that a device gives the right answers. Each returns its verdict and what it found."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import fisher_exact

import jaxde
from harness.workload import HIGH, LOW, rosenbrock

TRIALS = 128
Verdict = tuple[bool, str]


def as_on_a_gpu() -> contextlib.AbstractContextManager:
    """Where there is only a CPU, it takes the code path of a GPU."""
    platform = jax.default_backend()
    return mock.patch("jax.default_backend", return_value="gpu" if platform == "cpu" else platform)


def solve(evaluations: int, **options) -> jaxde.Result:
    """One program for each algorithm serves several checks."""
    options |= {"trials": TRIALS, "target": 1e-6, "max_evaluations": evaluations}
    return jaxde.minimize(rosenbrock, jaxde.Real(LOW, HIGH, shape=10), **options)


def rosenbrocks_minimum() -> Verdict:
    runs = solve(50_000)
    success = np.asarray(runs.success)
    error = np.abs(np.asarray(runs.x)[success] - 1).max(initial=0)
    found = f"{success.sum()} of {TRIALS} reach 1e-6, with x within {error:.1e}"
    return success.mean() >= 0.9 and error < 1e-2, found


def constrained_minimum_in_float64() -> Verdict:
    problem, known = jaxde.problems.cec2006(6), -6961.81387558
    options = {"algorithm": jaxde.DE(population_size=50, F=0.8), "max_generations": 1000}
    runs = jaxde.minimize(problem.fun, problem.space, trials=16, dtype="float64", **options)
    error = np.median(np.abs(runs.fun - known))
    return error < 1e-6 and not runs.violation.any(), f"median cost within {error:.1e}"


def front() -> Verdict:
    result = jaxde.pareto(lambda x: (jnp.sum(x**2), jnp.sum((x - 1) ** 2)), [(LOW, HIGH)] * 2)
    # On the front the distances to the two centers add up to that between them.
    distances = np.sqrt(np.asarray(result.fun)[np.asarray(result.mask)] / 2)
    error = np.median(distances.sum(axis=1)) - 1
    return len(distances) == 100 and error < 5e-3, f"{len(distances)} points, off by {error:.1e}"


def least_squares_fit() -> Verdict:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(256, 8))
    data = design @ rng.uniform(-3, 3, 8) + 1e-3 * rng.normal(size=256)
    runs = jaxde.minimize(
        lambda x, design, data: jnp.sum((design @ x - data) ** 2),
        [(-5, 5)] * 8,
        args=(design, data),
        algorithm=jaxde.DE(F=(0.4, 0.9)),
        trials=16,
        max_generations=600,
        dtype="float32",
    )
    error = np.abs(np.asarray(runs.x) - np.linalg.lstsq(design, data, rcond=None)[0]).max()
    return error < 2e-5, f"x within {error:.1e}"


def same_bits(one: jaxde.State, other: jaxde.State) -> Verdict:
    pairs = list(zip(*map(jax.tree.leaves, jax.device_get((one, other))), strict=True))
    equal = sum(a.tobytes() == b.tobytes() for a, b in pairs)
    return equal == len(pairs), f"{equal} of {len(pairs)} arrays have the same bits"


def same_key_twice() -> Verdict:
    return same_bits(solve(10_000).state, solve(10_000).state)


def resume_in_a_new_process() -> Verdict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        for _ in range(3):
            cut = solve(10_000, checkpoint=path, max_seconds=0)
        command = [sys.executable, "-m", "harness.rightness", path]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
        is_same, found = same_bits(jaxde.load(path), solve(10_000).state)
    return is_same, f"from generation {cut.nit.max()}: {found}"


def success_rate(algorithm: jaxde.Algorithm, evaluations: int) -> Verdict:
    """The budget is one that about half of the trials succeed in."""
    here = int(solve(evaluations, algorithm=algorithm).success.sum())
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = int(solve(evaluations, algorithm=algorithm, key=1).success.sum())
    chance = fisher_exact([[here, TRIALS - here], [on_cpu, TRIALS - on_cpu]]).pvalue
    found = f"{here} and {on_cpu} of {TRIALS}, p = {chance:.2f}"
    return chance > 1e-3 and 0 < on_cpu < TRIALS, found


CHECKS = {
    "`Auto` finds Rosenbrock's minimum": rosenbrocks_minimum,
    "`DE` finds that of CEC 2006's g06, in float64": constrained_minimum_in_float64,
    "`pareto` finds a known front": front,
    "A least-squares fit in float32 agrees with NumPy's in float64": least_squares_fit,
    "The same key gives the same run": same_key_twice,
    "A resume in a new process equals the unbroken run": resume_in_a_new_process,
    "`Auto` succeeds as often as on the CPU": lambda: success_rate(jaxde.Auto(), 9_000),
    "`DE` succeeds as often as on the CPU": lambda: success_rate(
        jaxde.DE(population_size=50, F=(0.4, 0.9)), 38_600
    ),
}

if __name__ == "__main__":
    with as_on_a_gpu():
        solve(10_000, checkpoint=sys.argv[1])
