"""What every part must do, whatever its formula."""

import jax
import numpy as np
import optax
import pytest

from jaxde import DE, Real
from jaxde import operators as op
from jaxde._base import compat

TRIALS, ROWS, GENERATIONS = 3, 8, 12
LOW, HIGH = np.array([-1.0, 2, 5, -3]), np.array([1.0, 2.5, 5, 100])  # the third is fixed
SPACE = Real(LOW, HIGH)
CORNER = np.array([-1.0, 2.5, 5, 100])

# Each DE has another part in most of its slots, which spares a compilation for each part.
CASES = {
    "weighted sum": {
        "strategy": "Rand1/Dir1/exp",
        "start": op.latin_hypercube,
        "F": op.Dither("cauchy", 0.5, 1),
        "repair": op.Either(op.bounce_back, op.periodic),
        "selection": op.permuted_pairing,
    },
    "permutation": {
        "strategy": "permutation/1/bin",
        "start": op.halton,
        "F": op.Jitter("log-normal", 0.9, 0.4),
        "crossover": op.NPoint(2),
        "repair": op.Resample(3, otherwise=op.clip),
        "selection": op.mu_plus_lambda,
    },
    "offset or better": {
        "mutation": op.Either(op.Differential("offset"), op.Differential("better")),
        "start": op.sobol,
        "F": optax.linear_schedule(2.0, 0.5, 5),
        "crossover": op.Shuffled(),
        "repair": op.Refresh(3, every=4, bounds=op.redraw),
        "control": op.Auxiliary(every=2),
    },
    "either-or": {
        "strategy": "rand/1/either-or",
        "start": op.Gaussian([1.0, 2, 5, 0], spread=2),
        "repair": op.Surrogate(among=6, switch_off=1e4, bounds=op.reflect),
        "selection": op.MuCommaLambda(),
    },
    "trigonometric or directed": {
        "mutation": op.Perturbed(
            op.Either(op.Trigonometric(), op.Directed()), op.Jitter("normal", 0, 0.3)
        ),
        "F": (0.5, 1.0),  # the default, since these do not use it
        "start": op.Given([[1.0, 2, 5, 0]]),
        "repair": op.brick_wall,
        "selection": op.Tournament(3),
        "resize": op.Energetic(7, floor=6),
    },
    "unrestricted or n best": {
        "mutation": op.Either(
            op.Differential("best", 1, True, among=3, indices=op.Unrestricted()), op.NBest(3)
        ),
        "start": op.HitAndRun(lambda x: x[0] + x[1] - 2.5, [0.0, 2.2, 5, 0], steps=5),
        "repair": lambda draws, pool, candidates: candidates,
        "updating": op.Sequential(2),
    },
}


def costs_of(x):
    """Least in a corner, so that candidates keep leaving the box, and NaN in part of it."""
    costs = np.abs((x - CORNER[None, None]) / np.maximum(HIGH - LOW, 1)[None, None]).sum(axis=-1)
    return np.where(x[..., 0] > 0.8, np.nan, costs).astype(x.dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_runs_under_jit_and_vmap_and_stays_in_the_box(lab, name):
    """The cases take turns at running in each float type, and are traced in the other."""
    algorithm = DE(**{"population_size": ROWS, "F": 1.2} | CASES[name])
    dtype, other = np.roll(["float32", "float64"], list(CASES).index(name))

    def generation(key):
        x, state = algorithm.ask(algorithm.init(key, SPACE, outcome=0.0))
        return x, algorithm.tell(state, x[:, 0])

    with compat.enable_x64(other == "float64"):
        leaves = jax.tree.leaves(jax.eval_shape(generation, 0))
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {other}

    with compat.enable_x64(dtype == "float64"):
        init = lab.jit(jax.vmap(lambda key: algorithm.init(key, SPACE, outcome=0.0)))
        ask, tell = lab.jit(jax.vmap(algorithm.ask)), lab.jit(jax.vmap(algorithm.tell))
        state, asked = init(np.arange(TRIALS)), []
        for _ in range(GENERATIONS * state.turns):
            x, state = ask(state)
            asked.append(np.asarray(x))
            state = tell(state, costs_of(asked[-1]))
        best, members = np.asarray(state.best.cost)[:, 0], np.asarray(state.search.members.x)

    points = np.concatenate(asked, axis=1)
    assert points.dtype == dtype
    assert ((LOW[None, None] <= points) & (points <= HIGH[None, None])).all()
    assert not np.array_equal(points[0], points[1])
    first = np.nanmin(costs_of(points[:, :ROWS]), axis=1)
    assert (best <= first).all()
    assert best.sum() < first.sum()
    known = np.isfinite(state.search.members.cost)
    assert np.array_equal(costs_of(members)[known], np.asarray(state.search.members.cost)[known])


def test_parts_that_are_not_chosen_leave_nothing_in_the_program():
    def generation(state):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, x.sum(axis=1))

    algorithm = DE(population_size=ROWS)
    state = jax.eval_shape(lambda: algorithm.init(0, SPACE, outcome=0.0))
    program = jax.jit(generation).lower(state).as_text()
    assert "stablehlo.gather" in program
    for costly in "sort", "scatter", "while", "case", "log", "exponential":
        assert f"stablehlo.{costly}" not in program
