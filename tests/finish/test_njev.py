"""`njev`, against the derivatives that are truly taken."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, operators, stop
from jaxde._storage.origins import match_state
from jaxde.operators.repair import Slope

BOX = jaxde.Real(-5, 5, shape=2)
FILES = pathlib.Path(__file__).parents[1] / "storage" / "files"


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def fenced(x):
    return jaxde.Outcome(bowl(x), inequality=x[0])


def watched():
    """`bowl`, and a list with an entry for each point at which a derivative is taken."""
    taken = []
    marked = jax.custom_jvp(lambda x: x)

    @marked.defjvp
    def _(values, changes):
        jax.debug.callback(taken.append, values[0])
        return values[0], changes[0]

    return lambda x: bowl(marked(x)), taken


@pytest.mark.slow
def test_restarts_and_turns_lose_no_gradient():
    fun, taken = watched()
    repair = operators.Acceleration(fun)
    turns = jaxde.Alternating(DE(population_size=6, repair=repair), DE(population_size=6))
    algorithm = jaxde.Restarts(turns, stop.Stalled(3))
    result = jaxde.minimize(bowl, BOX, algorithm=algorithm, max_generations=200)
    jax.effects_barrier()
    (slope,) = result.state.search.memories(Slope)
    assert result.njev == len(taken) > slope.gradients + 3
    assert f"njev: {len(taken)}" in repr(result)
    assert "njev" not in repr(result.replace(njev=0))


@pytest.mark.slow
def test_islands_are_summed_for_each_trial_until_it_ends_and_across_a_checkpoint(tmp_path):
    one = DE(population_size=5, repair=operators.NewtonRepair(fenced, steps=2))
    options = {"algorithm": jaxde.Islands(one, 2), "trials": 16, "target": 1.05}
    options |= {"checkpoint": tmp_path / "run.npz"}
    early = jaxde.minimize(bowl, BOX, max_generations=1, **options)
    runs = jaxde.minimize(bowl, BOX, max_generations=30, **options)
    assert len(np.unique(runs.nit)) > 1 and runs.nfev.sum() > early.nfev.sum()
    np.testing.assert_array_equal(runs.njev, 2 * runs.nfev)
    assert f"njev: least {2 * runs.nfev.min()}," in repr(runs)


def test_a_file_without_the_count_goes_on_from_0_and_it_never_overflows():
    old = jaxde.load(FILES / "shade-version-1.npz")
    state = match_state("the file", old, old)
    assert old.njev is None and state.njev.tolist() == [0, 0]
    assert state.with_gradients(2**31 - 4).with_gradients(9).njev.tolist() == [2**31 - 1] * 2
