"""A run that is killed or runs out of time loses no work, and leaves no process behind."""

import contextlib
import itertools
import json
import os
import pathlib
import random
import runpy
import signal
import time

import numpy as np
import psutil
import pytest

import jaxde
from jaxde import Status, on_host

DOOMED = runpy.run_path(str(pathlib.Path(__file__).with_name("doomed.py")))


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A suite that is started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def are_gone(path):
    """Whether the processes whose numbers are in a file end, given a moment."""

    def lives(number):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(number).status() != psutil.STATUS_ZOMBIE

    numbers, deadline = list(map(int, path.read_text().split())), time.monotonic() + 30
    while any(map(lives, numbers)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(numbers) and not any(map(lives, numbers))


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_ctrl_c_raises_with_the_result_and_saves(plain, same, tmp_path):
    path = tmp_path / "run.npz"

    def press(result):
        if result.nit == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as raised:
        plain.run(max_generations=8, checkpoint=path, callback=press)
    result = raised.value.result
    assert (result.nit, result.status) == (3, Status.INTERRUPTED)
    assert repr(result) in raised.value.__notes__[0]
    assert np.load(path)["state.nfev"] == 80
    same(plain.run(max_generations=8, checkpoint=path), plain.run(max_generations=8))


@pytest.mark.slow
def test_sigterm_saves_many_trials_and_then_ends_the_process(python, tmp_path):
    process = python.start("doomed.py", "trials", tmp_path)
    assert process.wait(600) == -signal.SIGTERM
    assert (jaxde.load(tmp_path / "run.npz").generation == 11).all()
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.slow
def test_a_run_that_is_killed_as_it_saves_resumes_to_the_same_bits(python, plain, same, tmp_path):
    moments, seen = random.Random(0), []
    for _ in range(2):
        process = python.start("doomed.py", "saving", tmp_path)
        for _ in range(3):
            process.stdout.readline()
        time.sleep(moments.uniform(0, 0.02))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    options = {"max_generations": 100, "history": True}
    resumed = plain.run(checkpoint=tmp_path / "run.npz", callback=seen.append, **options)
    assert seen[0].nit > 0
    same(resumed, plain.run(**options))


@pytest.mark.slow
def test_a_killed_run_repeats_only_the_calls_in_flight(plain, python, tmp_path):
    # In the first generation, and later; SIGTERM goes to all, as Slurm sends it.
    kills = [
        (7, "thread", signal.SIGKILL),
        (40, "workers", signal.SIGKILL),
        (65, "workers", signal.SIGTERM),
        (90, "thread", signal.SIGTERM),
    ]
    pids, in_flight = tmp_path / "pids", {"thread": 1, "workers": 2}
    for calls, case, number in kills:
        (tmp_path / "armed").write_text(str(calls))
        pids.write_text("")
        process = python.start("doomed.py", case, tmp_path)
        wait_for(lambda count=in_flight[case]: len(pids.read_text().splitlines()) == count)
        with pytest.raises(ValueError, match="in use by another run"):
            plain.run(max_generations=1, checkpoint=tmp_path / "run.npz")
        family = psutil.Process(process.pid).children(recursive=True)
        for one in [*family * (number == signal.SIGTERM), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.send_signal(number)
        assert process.wait(600) == -number
        for one in family if case == "thread" else ():  # with no worker, nobody ends the program
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
        assert are_gone(pids)
    (tmp_path / "armed").unlink()
    result = DOOMED["on_the_host"](tmp_path, None)

    assert sorted(os.listdir(tmp_path)) == ["calls", "log", "pids", "run.npz"]
    # Each resumed run checks three points, and the last perhaps its answer.
    spare = len((tmp_path / "calls").read_text().splitlines()) - 100
    assert spare - sum(in_flight[case] + 3 for _, case, _ in kills) in (0, 1)
    (whole := tmp_path / "whole").mkdir()
    assert result.fun == DOOMED["on_the_host"](whole, None).fun
    logs = ((folder / "log").read_text().splitlines() for folder in (tmp_path, whole))
    np.testing.assert_array_equal(*(sorted(json.loads(one)["cost"] for one in log) for log in logs))


@pytest.mark.parametrize("exits", [False, True])
def test_the_programs_own_handler_runs_once_the_work_is_saved(plain, tmp_path, exits):
    path, saved, calls = tmp_path / "run.npz", [], itertools.count(1)

    def handler(*_):
        saved.append(int(jaxde.load(path).nfev))
        if exits:
            raise SystemExit(0)

    def simulate(x):
        if next(calls) == 67:
            signal.raise_signal(signal.SIGTERM)
            time.sleep(600)
        return x[0]

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(SystemExit) if exits else pytest.warns(UserWarning, match="SIGTERM"):
            result = jaxde.minimize(
                on_host(simulate), plain.box, algorithm=plain.de, checkpoint=path
            )
        assert signal.getsignal(signal.SIGTERM) is handler and saved == [60]
    finally:
        signal.signal(signal.SIGTERM, before)
    assert exits or (result.status, result.nfev) == (Status.INTERRUPTED, 60)


@pytest.mark.slow
def test_max_seconds_ends_workers_that_hang(plain, tmp_path):
    def simulate(x, path):
        with open(path, "a") as file:
            print(os.getpid(), file=file)
        time.sleep(600 * (x[0] > 3))
        return x[0]

    fun = on_host(simulate, workers=2)
    points = np.c_[np.linspace(-5, 3.1, 20), np.zeros((20, 2))]
    options = {"x0": points, "args": (tmp_path / "pids",), "max_generations": 4}
    result = jaxde.minimize(fun, plain.box, algorithm=plain.de, max_seconds=3, **options)
    assert (result.status, result.nfev, result.fun) == (Status.MAX_SECONDS, 19, -5)
    assert are_gone(tmp_path / "pids")
