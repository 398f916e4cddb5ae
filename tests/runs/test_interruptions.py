"""A run that is killed, runs out of time or fails loses no work, and blocks nobody."""

import contextlib
import errno
import os
import signal
import socket
import stat
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import jaxde
from jaxde import Outcome, Status, on_host
from jaxde._storage import files

LOCK = ".run.npz.jaxde-lock"
CHECKS = 3  # the calls by which a resumed run knows its objective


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


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_sigterm_saves_many_trials_and_then_ends_the_process(python, tmp_path):
    process = python.start("doomed.py", "trials", tmp_path)
    assert process.wait(600) == -signal.SIGTERM
    assert (jaxde.load(tmp_path / "run.npz").generation == 11).all()
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "in_flight"), [("thread", 1), ("workers", 2)])
def test_a_killed_run_repeats_only_the_calls_in_flight(
    plain, python, are_gone, read_log, tmp_path, case, in_flight
):
    # In the first generation; later, with a second run at the door; and to all, as Slurm does.
    kills = [(7, signal.SIGKILL, False), (50, signal.SIGKILL, False), (75, signal.SIGTERM, True)]
    pids = tmp_path / "pids"
    for calls, number, reaches_all in kills:
        (tmp_path / "armed").write_text(str(calls))
        pids.write_text("")
        process = python.start("doomed.py", case, tmp_path)
        wait_for(lambda: len(pids.read_text().splitlines()) == in_flight)
        with pytest.raises(ValueError, match="in use by another run"):
            plain.run(max_generations=1, checkpoint=tmp_path / "run.npz")
        family = psutil.Process(process.pid).children(recursive=True)
        for one in [*family * reaches_all, process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.send_signal(number)
        assert process.wait(600) == -number
        for one in family if case == "thread" else ():  # with no worker, nobody ends the program
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
        assert are_gone(pids)
    (tmp_path / "armed").unlink()
    answer = float(python.run("doomed.py", case, tmp_path))

    unbroken = plain.run(on_host(simulator := Simulator()), max_generations=4)
    assert answer == pytest.approx(unbroken.fun, rel=1e-9)  # the processes compile differently
    logged = sorted(call["cost"] for call in read_log(tmp_path / "log"))
    np.testing.assert_allclose(logged, sorted(simulator.costs), rtol=1e-9)
    assert len((tmp_path / "calls").read_text().splitlines()) == 100 + 3 * (in_flight + CHECKS)
    assert sorted(os.listdir(tmp_path)) == ["calls", "log", "pids", "run.npz"]


@pytest.mark.parametrize("exits", [False, True])
def test_the_programs_own_handler_runs_once_the_work_is_saved(plain, tmp_path, exits):
    path, saved = tmp_path / "run.npz", []

    def handler(*_):
        saved.append(int(jaxde.load(path).nfev))
        if exits:
            raise SystemExit(0)

    def terminate():
        signal.raise_signal(signal.SIGTERM)
        hang()

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(SystemExit) if exits else pytest.warns(UserWarning, match="SIGTERM"):
            result = plain.run(on_host(Simulator(67, terminate)), checkpoint=path)
        assert signal.getsignal(signal.SIGTERM) is handler and saved == [60]
    finally:
        signal.signal(signal.SIGTERM, before)
    assert exits or (result.status, result.nfev) == (Status.INTERRUPTED, 60)


@pytest.mark.parametrize("at", [5, 60])
@pytest.mark.parametrize("form", [float, lambda cost: Outcome(cost, -1.0, aux={"n": np.int8(2)})])
def test_after_a_failure_no_finished_call_is_made_again(plain, same, tmp_path, at, form):
    def fail():
        if (tmp_path / "down").exists():
            raise LookupError

    options = {"max_generations": 4, "checkpoint": tmp_path / "run.npz"}
    (tmp_path / "down").touch()
    with pytest.raises(LookupError):
        plain.run(fun := on_host(simulator := Simulator(at, fail, form)), **options)
    (tmp_path / "down").unlink()
    result = plain.run(fun, **options)
    assert len(simulator.costs) - CHECKS == result.nfev == 100
    same(result, plain.run(on_host(Simulator(form=form)), max_generations=4))
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.parametrize("form", [float, lambda cost: Outcome(cost, -1.0)])
def test_the_calls_of_another_objective_are_not_given_back(plain, tmp_path, form):
    def simulate(x):
        if x[0] > 3:
            raise LookupError
        return form(np.sum((x - 1) ** 2))

    points = np.c_[np.linspace(-5, 5, 20), np.zeros((20, 2))]
    options = {"x0": points, "max_generations": 0, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(LookupError):
        plain.run(on_host(simulate), **options)
    with pytest.warns(UserWarning, match="16 calls of a first generation"):
        result = plain.run(on_host(lambda x: np.sum((x - 2) ** 2)), **options)
    np.testing.assert_allclose(result.state.costs, np.sum((points - 2) ** 2, axis=1))


@pytest.mark.slow
def test_the_calls_of_a_polish_are_kept_too(plain, same, tmp_path):
    fun = on_host(simulator := Simulator())
    options = {"max_generations": 2, "polish": True, "checkpoint": tmp_path / "run.npz"}
    first, again = plain.run(fun, **options), plain.run(fun, **options)
    assert len(simulator.costs) - CHECKS == first.nfev > 60
    same(again, first)


def stubborn():
    with contextlib.suppress(BaseException):
        subprocess.run(["sleep", "600"])


@pytest.mark.slow
@pytest.mark.parametrize(("at", "act"), [(1, hang), (8, stubborn), (47, hang)])
def test_max_seconds_holds_when_a_call_never_returns(plain, same, tmp_path, at, act):
    def while_down():
        if (tmp_path / "down").exists():
            act()

    (tmp_path / "down").touch()
    fun = on_host(simulator := Simulator(at, while_down))
    options = {"max_generations": 4, "checkpoint": tmp_path / "run.npz"}
    result = plain.run(fun, max_seconds=1, **options)
    assert (result.status, result.nfev) == (Status.MAX_SECONDS, at - 1)
    assert result.fun == min(simulator.costs[: at - 1], default=np.inf)
    assert result.message.endswith("; no call ended" if at == 1 else "timeout= ends any that hang)")

    (tmp_path / "down").unlink()
    del simulator.costs[at - 1 :]
    same(plain.run(fun, **options), plain.run(on_host(Simulator()), max_generations=4))
    assert len(simulator.costs) == 100 + CHECKS * (at > 1)


@pytest.mark.slow
def test_max_seconds_ends_workers_that_hang(plain, are_gone, tmp_path):
    def simulate(x, path):
        with open(path, "a") as file:
            print(os.getpid(), file=file)
        time.sleep(600 * (x[0] > 3))
        return x[0]

    points = np.c_[np.linspace(-5, 3.1, 20), np.zeros((20, 2))]
    options = {"x0": points, "args": (tmp_path / "pids",), "max_generations": 4}
    result = plain.run(on_host(simulate, workers=2), max_seconds=3, **options)
    assert (result.status, result.nfev, result.fun) == (Status.MAX_SECONDS, 19, -5)
    assert are_gone(tmp_path / "pids")


def test_the_files_stay_where_they_were_if_fun_changes_the_folder(plain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (scratch := tmp_path / "scratch").mkdir()
    fun = on_host(lambda x: os.chdir(scratch) or 1.0, log="log")
    plain.run(fun, max_generations=1, checkpoint="run.npz")
    assert sorted(os.listdir(tmp_path)) == ["log", "run.npz", "scratch"]


def test_a_second_run_on_a_checkpoint_is_refused_under_any_of_its_names(plain, tmp_path):
    (link := tmp_path / "link.npz").symlink_to(path := tmp_path / "run.npz")

    def intrude(result):
        with pytest.raises(ValueError, match="in use by another run"):
            plain.run(max_generations=1, checkpoint=link)
        with pytest.raises(ValueError, match="in use by another run"):
            jaxde.save(path, result.state)
        return True

    assert plain.run(max_generations=3, checkpoint=path, callback=intrude).nit == 0
    assert plain.run(max_generations=3, checkpoint=link).nit == 3


@pytest.mark.skipif(sys.platform == "win32", reason="it has locks of its own")
def test_without_flock_a_lock_holds_while_its_owner_lives(plain, tmp_path, monkeypatch):
    """A job that was killed comes back on another machine, which cannot look for its process."""

    def missing(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    def intrude(result):
        with pytest.raises(ValueError, match="in use by another run"):
            jaxde.save(path, result.state)
        markers.append(lock.read_text())
        return True

    monkeypatch.setattr("fcntl.flock", missing)
    monkeypatch.setattr(files, "_LEASE", 1.5)
    path, lock, markers = tmp_path / "run.npz", tmp_path / LOCK, []
    plain.run(max_generations=3, checkpoint=path, callback=intrude)
    assert list(tmp_path.iterdir()) == [path] and socket.gethostname() in markers[0]
    lock.write_text(markers[0].replace(socket.gethostname(), "node-17"))
    assert plain.run(max_generations=3, checkpoint=path).nit == 3


def test_the_folder_is_synced_once_the_file_has_its_name(plain, tmp_path, monkeypatch):
    def note(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            listings.append({one.name for one in tmp_path.iterdir()} - {LOCK})

    listings = []
    monkeypatch.setattr(os, "fsync", note)
    plain.run(on_host(Simulator()), max_generations=0, checkpoint=tmp_path / "run.npz")
    assert listings[:2] == [{"run.npz.calls"}, {"run.npz", "run.npz.calls"}]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_checkpoint_keeps_its_permissions(plain, tmp_path, mode):
    path, journals = tmp_path / "run.npz", set()
    plain.run(on_host(Simulator()), max_generations=1, checkpoint=path)
    path.chmod(mode)

    def look(result):
        journals.update(stat.S_IMODE(one.stat().st_mode) for one in tmp_path.glob("*.calls"))

    plain.run(on_host(Simulator()), max_generations=3, checkpoint=path, callback=look)
    assert journals == {stat.S_IMODE(path.stat().st_mode)} == {mode}
