import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import Status
from jaxde._core.loop import Finish


class Shifted(Finish):
    """Claims 30 evaluations, and moves the best cost by a known amount."""

    by: float

    def evaluations(self, dimension, budget):
        return 30

    def __call__(self, plan, state, evaluations):
        outcome = state.best.outcome.replace(cost=state.best.cost + self.by)
        best = state.best.replace(outcome=outcome)
        return state.replace(best=best, nfev=state.nfev + evaluations)


@pytest.fixture
def run(plain, monkeypatch):
    module = sys.modules["jaxde._run.minimize"]
    monkeypatch.setattr(module, "as_polish", lambda polish, *_: polish)
    return plain.run


@pytest.mark.slow
def test_it_runs_once_within_the_budget_and_not_for_callbacks(run):
    seen = []
    result = run(max_evaluations=135, polish=Shifted(-100.0), callback=seen.append)
    assert (seen[-1].nfev, result.nfev, result.nit) == (100, 130, 4)
    np.testing.assert_allclose(result.fun, seen[-1].fun - 100)
    with pytest.raises(ValueError, match="population of 20, and 30 more after the search"):
        run(max_evaluations=49, polish=Shifted(0.0))


@pytest.mark.slow
def test_success_is_that_of_the_final_point(run):
    gained, lost = run(target=-1, polish=Shifted(-100.0)), run(target=1, polish=Shifted(100.0))
    assert (gained.success, gained.status) == (True, Status.MAX_EVALUATIONS)
    assert (lost.success, lost.status) == (False, Status.TARGET)
    assert "does not meet it" in lost.message


@pytest.mark.slow
def test_under_vmap_it_leaves_out_a_trial_that_did_not_start(run):
    result = jax.vmap(lambda most: run(max_evaluations=most, polish=Shifted(0.0)))(
        jnp.array([70, 40])
    )
    assert result.nfev.tolist() == [70, 0]
