import numpy as np
import pytest

import jaxde


@pytest.mark.slow
def test_restarts_act_on_each_trial_alone_and_keep_the_best():
    runs = jaxde.minimize(
        jaxde.problems.rastrigin(6).fun,
        [(-4, 6)] * 6,
        algorithm=jaxde.Restarts(jaxde.DE("best/1/bin", population_size=12, CR=0.3)),
        history=lambda state: (state.search.memory.restarts, state.costs.min(), state.fun),
        trials=32,
        max_evaluations=30_000,
    )
    restarts, in_population, best = map(np.asarray, runs.history)
    first = np.argmax(restarts > 0, axis=1)
    assert len(set(first)) > 8
    np.testing.assert_array_equal(best, np.minimum.accumulate(best, axis=1))
    assert (best <= in_population).all() and (best[:, -1] < in_population[:, -1]).any()
    assert (best[np.arange(32), first] < 0.5).mean() < 0.6 and (runs.fun < 0.5).mean() > 0.9


def test_restarts_refuse_what_is_no_rule():
    with pytest.raises(TypeError, match="when must be something like"):
        jaxde.Restarts(jaxde.DE(), jaxde.stop.Converged)
