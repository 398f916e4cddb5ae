"""A run on the host that fails or runs out of time makes no finished call again."""

import contextlib
import os
import subprocess
import time

import numpy as np
import pytest

from jaxde import Outcome, Status, on_host

CHECKS = 3, 4  # the calls by which a resumed run knows its objective, and any old answer


class Simulator:
    """A bowl that does `act()` from some call on."""

    def __init__(self, at=np.inf, act=None, form=float):
        self.costs, self.plan = [], (at, act, form)

    def __call__(self, x):
        at, act, form = self.plan
        if len(self.costs) + 1 >= at:
            act()
        self.costs.append(float(np.sum((x - 1) ** 2)))
        return form(self.costs[-1])


def hang():
    time.sleep(600)


@pytest.mark.slow
@pytest.mark.parametrize("at", [5, 60])
@pytest.mark.parametrize("form", [float, lambda cost: Outcome(cost, -1.0, aux={"n": np.int8(2)})])
def test_after_a_failure_no_finished_call_is_made_again(run, same, tmp_path, at, form):
    def fail():
        if (tmp_path / "down").exists():
            raise LookupError

    options = {"max_generations": 4, "checkpoint": tmp_path / "run.npz"}
    (tmp_path / "down").touch()
    with pytest.raises(LookupError):
        run(fun := on_host(simulator := Simulator(at, fail, form)), **options)
    (tmp_path / "down").unlink()
    result = run(fun, **options)
    assert len(simulator.costs) - 100 in CHECKS and result.nfev == 100
    same(result, run(on_host(Simulator(form=form)), max_generations=4))
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.slow
@pytest.mark.parametrize("form", [float, lambda cost: Outcome(cost, -1.0)])
def test_the_calls_of_another_objective_are_not_given_back(run, same, path, form):
    def fail():
        raise LookupError

    with pytest.raises(LookupError):
        run(on_host(Simulator(17, fail, form)), max_generations=0, checkpoint=path)
    other = on_host(lambda x: np.sum((x - 2) ** 2))
    with pytest.warns(UserWarning, match="16 calls of a first generation"):
        result = run(other, max_generations=0, checkpoint=path)
    same(result, run(other, max_generations=0))


@pytest.mark.slow
def test_the_calls_of_a_polish_are_kept_too(run, same, tmp_path):
    fun = on_host(simulator := Simulator())
    options = {"max_generations": 2, "polish": True, "checkpoint": tmp_path / "run.npz"}
    first, again = run(fun, **options), run(fun, **options)
    assert len(simulator.costs) - first.nfev in CHECKS and first.nfev > 60
    same(again, first)


def stubborn():
    with contextlib.suppress(BaseException):
        subprocess.run(["sleep", "600"])


@pytest.mark.slow
@pytest.mark.parametrize(("at", "act"), [(1, hang), (8, stubborn), (47, hang)])
def test_max_seconds_holds_when_a_call_never_returns(run, same, tmp_path, at, act):
    def while_down():
        if (tmp_path / "down").exists():
            act()

    (tmp_path / "down").touch()
    fun = on_host(simulator := Simulator(at, while_down))
    options = {"max_generations": 4, "checkpoint": tmp_path / "run.npz"}
    result = run(fun, max_seconds=1, **options)
    assert (result.status, result.nfev) == (Status.MAX_SECONDS, at - 1)
    assert result.fun == min(simulator.costs[: at - 1], default=np.inf)
    assert result.message.endswith("; no call ended" if at == 1 else "timeout= ends any that hang)")

    (tmp_path / "down").unlink()
    del simulator.costs[at - 1 :]
    same(run(fun, **options), run(on_host(Simulator()), max_generations=4))
    assert len(simulator.costs) - 100 in (CHECKS if at > 1 else [0])
