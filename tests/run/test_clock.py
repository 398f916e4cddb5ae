"""`max_seconds` as the only budget. The clock is made up, so that no test is timed."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import minimize, problems
from jaxde._host import calls, executors
from jaxde._run import runners

pytestmark = pytest.mark.slow


@pytest.fixture
def clock(monkeypatch):
    """Each generation takes a millisecond, however many members are left."""
    now = types.SimpleNamespace(seconds=0.0)
    now.monotonic = lambda: now.seconds

    def timed(run_segment):
        def run(self, length):
            now.seconds += 1e-3 * (1 if self.calls else length)
            return run_segment(self, length)

        return run

    for runner in runners.SegmentRunner, runners.HostRunner:
        monkeypatch.setattr(runner, "_run_segment", timed(runner._run_segment))
    for module in runners, executors, calls:
        monkeypatch.setattr(module, "time", now)


def sphere(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize("fun", [sphere, jaxde.on_host(sphere)], ids=["compiled", "on_host"])
def test_lshade_shrinks_in_step_with_the_clock(clock, fun):
    result = minimize(fun, [(-5, 5)] * 4, algorithm=jaxde.LSHADE(), max_seconds=0.4)
    assert result.status == jaxde.Status.MAX_SECONDS and result.nit == pytest.approx(400, abs=3)
    assert result.population_mask.sum() <= 6 and result.fun < 1e-8
    assert result.nfev == pytest.approx(400 * (72 + 4) / 2, rel=0.1)


@pytest.mark.parametrize("algorithm", [jaxde.Auto(), jaxde.LSHADE()], ids=["Auto", "LSHADE"])
def test_a_run_ends_feasible_and_converged(clock, algorithm):
    problem = problems.cec2006(13)  # three nonlinear equalities
    options = {"algorithm": algorithm, "trials": 8, "dtype": "float64"}
    runs = minimize(problem.fun, problem.space, max_seconds=1.5, **options)
    assert (runs.violation == 0).all() and (runs.status == jaxde.Status.MAX_SECONDS).all()
    assert np.median(runs.fun) < 1.01  # the local minima are at 0.054, 0.44 and 1


def test_the_default_plans_as_it_would_for_those_evaluations(clock):
    problem = problems.rastrigin(10)

    def turned(x):
        return problem.fun(jnp.fft.fft(x - 1).real / 3 - jnp.fft.fft(x - 1).imag / 3)

    timed = minimize(turned, problem.space, max_seconds=2, trials=16)
    counted = minimize(turned, problem.space, max_evaluations=20_000, trials=16)
    assert timed.nfev.max() == pytest.approx(20_000, rel=0.01)
    assert np.median(timed.fun) < np.median(counted.fun) + 4
    np.testing.assert_allclose(timed.state.budget.evaluations, 20_000, rtol=0.02)


def test_with_another_budget_the_clock_only_ends_the_run(clock):
    options = {"algorithm": jaxde.LSHADE(), "max_evaluations": 10**6}
    assert minimize(sphere, [(-5, 5)] * 4, max_seconds=0.1, **options).population_mask.sum() > 70


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_compilation_takes_from_the_time(clock, compilations, dtype):
    result = minimize(sphere, [(-5, 5)] * 7, algorithm=jaxde.LSHADE(), max_seconds=0.3, dtype=dtype)
    assert result.nit > 250 and sum("advance" in name for name in compilations) == 1


def test_the_default_on_the_host_goes_by_the_clock(clock):
    result = minimize(jaxde.on_host(sphere), [(-5, 5)] * 3, max_seconds=0.3)
    assert result.status == jaxde.Status.MAX_SECONDS and result.fun < 1e-12
