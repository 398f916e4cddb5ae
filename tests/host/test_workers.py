"""`workers=`, `timeout=` and executors, with real processes that hang, crash and raise."""

import concurrent.futures
import contextlib
import ctypes
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
import types

import jax
import numpy as np
import psutil
import pytest

import jaxde
from jaxde import on_host
from jaxde._host.executors import InExecutor
from jaxde._host.workers import Workers, attempt_in_process

pytest.importorskip("loky")

# A first population in which three points have x[0] above 3, and one in which one has.
POINTS = np.c_[[-5, 0, 2, 3.2, 3.7, 4.2], np.zeros((6, 2))]
ONE_BAD = POINTS - [1, 0, 0] * (POINTS > -5)
BAD = POINTS[:, 0] > 3
SMALL = jaxde.DE("rand/1/bin", population_size=6, F=0.6, CR=0.9)


def search(fun, x0=POINTS, max_generations=0, **options):
    options |= {"algorithm": SMALL, "x0": x0, "max_generations": max_generations}
    return jaxde.minimize(fun, [(-5, 5)] * 3, **options)


def are_gone(path):
    """Whether the processes whose numbers are in a file end, given a moment."""

    def lives(number):
        try:
            return psutil.Process(number).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    numbers, deadline = list(map(int, path.read_text().split())), time.monotonic() + 30
    while any(map(lives, numbers)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(numbers) and not any(map(lives, numbers))


@pytest.fixture(scope="module")
def threads():
    with concurrent.futures.ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.fixture(scope="module")
def processes(simulators):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context, simulators.seed_all) as executor:
        yield executor


@pytest.fixture
def dask(simulators):
    distributed = pytest.importorskip("distributed")
    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    local |= {"host": "127.0.0.1", "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=6, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


def check_same_run(executor, same, simulators, log):
    result = search(on_host(simulators.logged, executor), args=(log,), max_generations=3)
    callers = log.read_text().split()
    assert len(callers) == result.nfev
    assert (str(os.getpid()) in callers) == isinstance(
        executor, concurrent.futures.ThreadPoolExecutor
    )
    same(result, search(on_host(simulators.logged), args=(log,), max_generations=3))
    with pytest.raises(ZeroDivisionError, match="mesh collapsed") as raised:
        search(on_host(simulators.fragile, executor))
    assert raised.value.point[0] > 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_gives_the_same_run(request, same, simulators, tmp_path, kind):
    check_same_run(request.getfixturevalue(kind), same, simulators, tmp_path / "calls")


def test_workers_take_a_lambda_give_the_same_run_and_end_with_it(same, tmp_path):
    def bowl(x, path):
        with open(path, "a") as file:
            print(os.getpid(), file=file)
        assert os.environ["JAX_PLATFORMS"] == "cpu" and "jax" not in sys.modules
        time.sleep(0.02)
        return np.sum((x - 1) ** 2)

    options = {"args": (tmp_path / "pids",), "max_generations": 10}
    result = search(on_host(lambda x, path: bowl(x, path), workers=2), **options)
    callers = (tmp_path / "pids").read_text().split()
    assert len(callers) == result.nfev and len({*callers} - {str(os.getpid())}) == 2
    assert are_gone(tmp_path / "pids")
    same(result, search(on_host(lambda x, _: np.sum((x - 1) ** 2)), **options))


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_a_timeout_ends_a_call_with_its_programs(threads, read_log, tmp_path, own):
    def simulate(x, path):
        if x[0] > 3:
            own = subprocess.Popen(["sleep", "600"], start_new_session=True)
            orphan = subprocess.check_output(
                "sleep 600 >/dev/null & echo $!", shell=True, text=True
            )
            with open(path, "a") as file:
                print(os.getpid(), own.pid, orphan, file=file)
            ctypes.PyDLL(None).pause()  # it holds the GIL
        return x[0]

    where = {"workers": 2} if own else {"executor": threads}
    fun = on_host(simulate, timeout=1.5, log=tmp_path / "log", **where)
    result = search(fun, ONE_BAD, args=(tmp_path / "pids",))
    np.testing.assert_array_equal(result.state.costs, [*ONE_BAD[:-1, 0], np.inf])
    assert result.failures == {"exception": 0, "timeout": 1, "crash": 0}
    assert result.message.endswith("; 1 of 6 calls failed: 1 timed out")
    errors = [call["error"] for call in read_log(tmp_path / "log") if call["error"]]
    assert errors == ["timeout: no answer in 1.5 s"]
    assert are_gone(tmp_path / "pids")


@pytest.mark.slow
def test_a_worker_that_dies_costs_one_evaluation(read_log, tmp_path):
    def simulate(x):
        if x[0] > 4:
            os.kill(os.getpid(), signal.SIGKILL)
        if x[0] > 3.5:
            os._exit(7)
        return sys.exit(3) if x[0] > 3 else x[0]

    result = search(on_host(simulate, workers=1, log=tmp_path / "log"))
    np.testing.assert_array_equal(np.isinf(result.state.costs), BAD)
    assert result.failures["crash"] == 3 and "3 crashed" in repr(result)
    errors = {call["error"] for call in read_log(tmp_path / "log")}
    assert errors == {None, *(f"crash: the worker died with exit code {n}" for n in (-9, 7, 3))}


@pytest.mark.slow
def test_a_worker_that_dies_between_calls_costs_none(tmp_path):
    def simulate(x, path):
        path.write_text(str(os.getpid()))
        return 1.0

    def kill(result):
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
        time.sleep(0.2)

    fun = on_host(simulate, workers=1)
    result = search(fun, args=(tmp_path / "pid",), max_generations=1, callback=kill)
    assert result.nfev == 12 and not any(result.failures.values())


@pytest.mark.slow
@pytest.mark.parametrize("pool", [False, True])
def test_an_exception_that_pickle_cannot_rebuild_is_caught_or_raised(simulators, processes, pool):
    class Diverged(ArithmeticError):
        __module__ = "__main__"  # as in a notebook

        def __init__(self, step, residual):
            super().__init__(f"residual {residual} in step {step}")
            self.step = step

    def simulate(x):
        if x[0] > 3:
            raise Diverged(4, 1e9)
        return x[0]

    where = {"executor": processes} if pool else {"workers": 1}
    fun, kind = (simulators.diverging, simulators.Diverged) if pool else (simulate, Diverged)
    result = search(on_host(fun, catch=kind, **where))
    with pytest.raises(kind, match="in step 4") as raised:
        search(on_host(fun, **where))
    np.testing.assert_array_equal(np.isinf(result.state.costs), BAD)
    assert "3 raised an exception (first Diverged: residual 1000000000.0" in result.message
    assert raised.value.step == 4 and raised.value.point[0] > 3
    assert f"in {fun.__name__}" in raised.value.__notes__[0]


def test_an_exception_that_cannot_travel_whole_keeps_its_class_and_words():
    def simulate():
        error = LookupError("no licence")
        error.lock = threading.Lock()
        raise error

    kind, (error,), _ = attempt_in_process(None, False, simulate)
    assert (kind, type(error), str(error)) == ("exception", LookupError, "no licence")


@pytest.mark.slow
def test_what_cannot_reach_a_worker_or_come_back_is_told():
    class Unloadable:
        def __reduce__(self):
            return int, ("no number",)

    class Fatal:
        def __reduce__(self):
            return os._exit, (5,)

    fun = on_host(lambda x, _: (n for n in x), workers=1, catch=Exception)
    for arg, error, words in [
        (threading.Lock(), TypeError, "cannot be sent to a worker"),
        (Unloadable(), ValueError, "could not load fun"),
        (Fatal(), RuntimeError, "exit code 5 before its first call"),
        (None, TypeError, "must return a real number.*generator"),
    ]:
        with pytest.raises(error, match=words):
            search(fun, args=(arg,))


@pytest.mark.slow
def test_dask_calls_each_point_and_blames_no_healthy_one(dask, same, simulators, tmp_path):
    check_same_run(dask, same, simulators, tmp_path / "calls")

    given = {"path": tmp_path / "draws", "rng": np.random.default_rng(0), "pid": os.getpid()}
    search(on_host(simulators.shaken, dask), np.ones((6, 3)), args=(given,))  # equal points
    assert len(np.unique(np.loadtxt(given["path"])[:, -1])) == 6

    def simulate(x):
        time.sleep(0.05)
        return os._exit(1) if x[0] > 3 else x[0]

    result = search(on_host(simulate, dask, catch=Exception), ONE_BAD)
    np.testing.assert_array_equal(result.state.costs, [*ONE_BAD[:-1, 0], np.inf])
    assert result.failures["crash"] == 1

    endings = InExecutor(dask, time.sleep, 1.5, False, ())([(0,), (600,)], lambda: False)
    assert {number: kind for number, (kind, *_) in endings} == {0: "returned", 1: "timeout"}


@pytest.mark.parametrize("workers", [3, 8, 64])
@pytest.mark.parametrize("dimension", [2, 30])
@pytest.mark.parametrize("budget", [(70, None), (10**5, None), (None, 50), (None, None)])
def test_the_default_gives_every_worker_as_many_calls(workers, dimension, budget):
    outlook = jaxde._core.Outlook(dimension, jaxde._core.Budget(*budget), None, at_once=workers)
    assert jaxde.Auto().specialize(outlook).sizes(dimension).width % workers == 0


def test_minimize_and_pareto_tell_the_default_of_the_workers(monkeypatch):
    module = sys.modules["jaxde._run.minimize"]
    monkeypatch.setattr(module, "choose_runner", lambda _, plan: sys.exit(plan.sizes.width))
    for solve, budget, width in (jaxde.minimize, 100, 7), (jaxde.pareto, 1000, 105):
        with pytest.raises(SystemExit) as raised:
            solve(on_host(np.sum, workers=7), [(0, 1)] * 3, max_evaluations=budget)
        assert raised.value.code == width


@pytest.mark.slow
def test_the_default_of_pareto_resumes_with_other_workers(monkeypatch):
    algorithm = jaxde.AutoPareto(population_size=104)
    state = jax.jit(lambda: algorithm.init(0, [(0, 1)], outcome=np.zeros(2)))()
    module = sys.modules["jaxde._run.minimize"]
    monkeypatch.setattr(module, "choose_runner", lambda _, plan: sys.exit(plan.sizes.width))
    with pytest.raises(SystemExit, match="104"):
        jaxde.pareto(on_host(np.sum, workers=7), [(0, 1)], state=state)


@pytest.mark.slow
def test_a_call_that_was_given_up_answers_no_later_one():
    with contextlib.closing(Workers(2, lambda n: time.sleep(n) or n, None, False)) as workers:
        done = []
        for _, (_, value, _) in workers([(600,), (0,)], lambda: bool(done)):
            done.append(value)
        later = {n: value for n, (_, value, _) in workers([(0.1,), (0.2,)], lambda: False)}
    assert (done, later) == ([0], {0: 0.1, 1: 0.2})


@pytest.mark.slow
def test_in_a_worker_fun_knows_the_objects_of_a_choice_for_its_own(run, design, part):
    result = run(
        on_host(lambda p: float(p["kind"] is not part), workers=1), design, max_generations=0
    )
    assert result.x["kind"] is part and result.fun == 0


@pytest.mark.slow
def test_no_worker_repeats_the_noise_of_another_or_of_an_earlier_run(tmp_path):
    def run_twice(path):
        rng, old = np.random.default_rng(1), np.random.RandomState(2)
        model = types.SimpleNamespace(parts=[{"gauss": random.Random(3).gauss}])
        old.normal(), model.parts[0]["gauss"](0, 1)  # each now holds the second of a pair

        def simulate(x, given):
            draws = [rng.random(), rng.spawn(1)[0].random(), old.normal(), given.random()]
            draws += [model.parts[0]["gauss"](0, 1)]
            with open(path, "a") as file:
                print(*draws, file=file)
            return os._exit(1) if x[0] == -5 else draws[0]

        fun, args = on_host(simulate, workers=2), (np.random.Generator(np.random.Philox(4)),)
        return [search(fun, args=args).state.costs for _ in range(2)]

    costs = run_twice(tmp_path / "draws")
    draws = np.loadtxt(tmp_path / "draws")
    assert draws.shape == (12, 5) and len(np.unique(draws)) == draws.size
    np.testing.assert_array_equal(run_twice(tmp_path / "again"), costs)


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_generators_of_modules_and_in_a_pool_repeat_nothing(simulators, processes, tmp_path, own):
    given = {"path": tmp_path / "draws", "rng": np.random.default_rng(0), "pid": os.getpid()}
    fun = on_host(simulators.shaken, **{"workers": 2} if own else {"executor": processes})
    for _ in range(2):
        search(fun, args=(given,))
    draws = np.loadtxt(given["path"])
    assert len(draws) == 12 and len(np.unique(draws)) == draws.size


def test_generators_that_are_not_copied_or_that_fun_seeds_are_left_alone():
    rng, expected = np.random.default_rng(0), np.random.default_rng(0).random(6)
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        result = search(on_host(lambda x: rng.random(), executor))
    np.testing.assert_array_equal(result.state.costs, expected)
    fun = on_host(lambda x: np.random.seed(0) or np.random.rand(), workers=1)
    assert (search(fun).state.costs == np.random.RandomState(0).rand()).all()


@pytest.mark.slow
def test_a_generator_that_fun_makes_and_keeps_is_reseeded_from_then_on():
    kept = {}
    fun = on_host(lambda x: kept.setdefault(0, np.random.default_rng(0)).random(), workers=2)
    costs = search(fun).state.costs
    later = costs[costs != np.random.default_rng(0).random()]
    assert len(set(later)) == len(later) >= 4


@pytest.mark.slow
def test_generators_are_found_in_a_notebooks_class_and_behind_a_timeout():
    rng = np.random.default_rng(0)

    class Model:
        __module__ = "__main__"

        def __call__(self):
            return rng.random()

    with contextlib.closing(Workers(2, Model(), None, False)) as workers:
        draws = [value for _, (_, value, _) in workers([()] * 8, lambda: False)]
    draws += [attempt_in_process(60, False, Model())[1] for _ in range(2)]
    assert len(set(draws)) == 10 and all(isinstance(draw, float) for draw in draws)


def test_a_daemon_can_start_workers_and_stays_one(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert attempt_in_process(None, False, abs, -2)[:2] == ("returned", 2)
    assert multiprocessing.current_process().daemon


@pytest.mark.slow
def test_the_workers_share_a_batch():
    fun = jaxde.batched(on_host(lambda x: np.full(len(x), float(len(x))), workers=2))
    assert (search(fun).state.costs == 3).all()


def test_results_with_other_failures_can_be_stacked():
    def run(error):
        def simulate(x):
            if x[0] > 3 and error:
                raise error
            return x[0]

        return search(on_host(simulate, catch=Exception))

    both = jax.tree.map(lambda *a: np.stack(a), run(KeyError("a")), run(None))
    assert both.failures["exception"].tolist() == [3, 0]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"workers": 0}, ValueError, "at least 1, or -1"),
        ({"workers": 2.5}, TypeError, "workers must be an integer"),
        ({"workers": 2, "executor": concurrent.futures.Executor()}, ValueError, "Pass only one"),
        ({"timeout": 0}, ValueError, "above 0"),
        ({"timeout": "1 min"}, TypeError, "timeout must be"),
        ({"cache": "cache.db"}, TypeError, "cache must be"),
        ({"log": "nowhere/calls.jsonl"}, ValueError, "folder that exists"),
        ({"log": True}, TypeError, "log must be a path"),
        ({"screen": 0}, TypeError, "screen must be a function"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        on_host(np.sum, **options)


@pytest.mark.slow
def test_what_lasts_for_a_run_is_refused_without_one(run, plain):
    fun = on_host(np.sum, timeout=1)
    with pytest.raises(ValueError, match=r"timeout=...\) lasts for a run"):
        jax.jit(lambda key: run(fun, key=key, max_generations=1).fun)(0)
    with pytest.raises(ValueError, match="lasts for a run"):
        jax.eval_shape(lambda: jaxde.step(plain.de, fun, plain.de.init(0, plain.box)))


@pytest.mark.slow
def test_a_sweep_takes_workers_and_a_timeout_and_counts_their_failures():
    options = {"catch": ZeroDivisionError, "workers": 1, "timeout": 60}
    fun = on_host(lambda x: 1 / 0 if x[0] > 3 else x[0], **options)
    options = {"algorithm": SMALL, "x0": POINTS, "max_generations": 0}
    swept = jaxde.stats.sweep(fun, [(-5, 5)] * 3, {"F": [0.5, 0.7]}, trials=2, **options)
    assert swept.failures["exception"].tolist() == [[3, 3], [3, 3]] and (swept.fun == -5).all()
