"""What every strategy and part must do, whatever its formula."""

import functools

import jax
import numpy as np
import optax
import pytest

from jaxde import DE, Real, operators
from jaxde._base import compat
from jaxde.operators.mutation import _BASES, FEOKTISTOV
from jaxde.operators.pool import adaptive_parts

TRIALS, ROWS, GENERATIONS = 3, 8, 12
LOW, HIGH = np.array([-1.0, 2, 5, -3]), np.array([1.0, 2.5, 5, 100])  # the third is fixed
SPACE = Real(LOW, HIGH)
CORNER = np.array([-1.0, 2.5, 5, 100])

# Each strategy takes one of the other parts along, which spares a compilation for each of those.
STRATEGIES = [*FEOKTISTOV, *(f"{base}/1/bin" for base in _BASES), "rand/2/exp", "rand/1/either-or"]
ALONG = [
    {"repair": operators.bounce_back},
    {"repair": operators.clip},
    {"repair": operators.redraw},
    {"repair": operators.reflect},
    {"repair": operators.periodic},
    {"repair": operators.brick_wall},
    {"repair": operators.Resample(3)},
    {"repair": lambda draws, pool, candidates: candidates},
    {"crossover": operators.NPoint(2)},
    {"crossover": operators.Shuffled()},
    {"crossover": operators.no_crossover},
    {"start": operators.latin_hypercube},
    {"start": operators.halton},
    {"start": operators.sobol},
    {"start": operators.Gaussian([1.0, 2, 5, 0], spread=2)},
    {"start": operators.Given([[1.0, 2, 5, 0]])},
    {"F": operators.Dither("cauchy", 0.5, 1)},
    {"F": operators.Jitter("log-normal", 0.9, 0.4)},
    {"F": optax.linear_schedule(2.0, 0.5, 5)},
    {"selection": operators.permuted_pairing},
    {"selection": operators.mu_plus_lambda},
    {"selection": operators.MuCommaLambda()},
    {"selection": operators.Tournament(3)},
    {"control": operators.Auxiliary(every=2)},
    {"resize": operators.Energetic(7, floor=6)},
    {"updating": operators.Sequential(2)},
    {"start": operators.HitAndRun(lambda x: x[0] + x[1] - 2.5, [0.0, 2.2, 5, 0], steps=5)},
    {"repair": operators.Refresh(3, every=4)},
    {"repair": operators.Surrogate(among=6, switch_off=1e4)},
]
MUTATIONS = {
    "trigonometric or directed": operators.Either(operators.Trigonometric(), operators.Directed()),
    "perturbed groups": operators.Perturbed(
        operators.barycentric(3, 2, directed=True), operators.Jitter("normal", 0, 1)
    ),
    "unrestricted": operators.Differential("best", among=3, indices=operators.Unrestricted()),
    "n best": operators.NBest(3),
}
CASES = {name: {"strategy": name} for name in STRATEGIES}
for name, along in zip(STRATEGIES[: len(ALONG)], ALONG, strict=True):
    CASES[name] |= along
CASES |= {name: {"mutation": mutation} for name, mutation in MUTATIONS.items()}


def algorithm_with(parts, slots):
    return DE(**{"population_size": ROWS, "F": 1.2} | {k: parts[k] for k in slots if k in parts})


def costs_of(x):
    """Least in a corner, so that candidates keep leaving the box, and NaN in part of it."""
    costs = np.abs((x - CORNER[None, None]) / np.maximum(HIGH - LOW, 1)[None, None]).sum(axis=-1)
    return np.where(x[..., 0] > 0.8, np.nan, costs).astype(x.dtype)


@functools.cache
def compiled(jit):
    """The three calls, for a batch of trials. Cases that differ only in `ask` share the others."""
    return (
        jit(jax.vmap(lambda algorithm, key: algorithm.init(key, SPACE), (None, 0))),
        jit(jax.vmap(DE.ask, (None, 0))),
        jit(jax.vmap(DE.tell, (None, 0, 0))),
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_it_runs_under_jit_and_vmap_and_stays_in_the_box(lab, name, dtype):
    init, ask, tell = compiled(lab.jit)
    parts, shared = CASES[name], ["control", "resize", "updating"]
    shared += [slot for slot, part in parts.items() if adaptive_parts(part)]  # they have a memory
    algorithm = algorithm_with(parts, parts)
    with compat.enable_x64(dtype == "float64"):
        state, asked = init(algorithm_with(parts, ["start", *shared]), np.arange(TRIALS)), []
        for _ in range(GENERATIONS * state.turns):
            x, state = ask(algorithm, state)
            asked.append(np.asarray(x))
            state = tell(algorithm_with(parts, ["selection", *shared]), state, costs_of(asked[-1]))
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
