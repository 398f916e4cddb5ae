import concurrent.futures
import contextlib
import logging
import multiprocessing
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Outcome, Status, on_host
from jaxde._host.form import Form, tabulate
from jaxde._space import as_space


class Simulator:
    """A bowl that lists its points, and does `act()` at one call."""

    def __init__(self, at=None, act=None):
        self.points, self.at, self.act = [], at, act

    def __call__(self, x):
        assert type(x) is np.ndarray
        self.points.append(x.copy())
        if len(self.points) == self.at:
            self.act()
        x -= 1  # its point is its own
        return float(np.sum(x**2))


def fail():
    raise LookupError("no licence")


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def workers(kind):
    if kind == "threads":
        with concurrent.futures.ThreadPoolExecutor(2) as executor:
            yield executor
    elif kind == "processes":
        with concurrent.futures.ProcessPoolExecutor(
            2, multiprocessing.get_context("spawn")
        ) as pool:
            yield pool
    else:
        distributed = pytest.importorskip("distributed")
        addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        with (
            distributed.LocalCluster(n_workers=1, host="127.0.0.1", **addresses) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client.get_executor()


@pytest.mark.slow
def test_it_follows_the_traced_run_with_one_call_for_each_evaluation(plain, same):
    simulator = Simulator()
    result = plain.run(on_host(simulator), max_generations=5)
    assert len(simulator.points) == result.nfev == 120
    same(result, plain.run(max_generations=5, dtype="float64"), close=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executors(plain, same, simulators, tmp_path, kind):
    log = tmp_path / "calls"
    with workers(kind) as executor:
        result = plain.run(on_host(simulators.logged, executor), args=(log,), max_generations=5)
        with pytest.raises(ZeroDivisionError, match="mesh collapsed") as raised:
            plain.run(on_host(simulators.fragile, executor), max_generations=5)
    callers = log.read_text().split()
    assert len(callers) == result.nfev
    assert (str(os.getpid()) in callers) == (kind == "threads")
    assert raised.value.point[0] > 3
    same(result, plain.run(on_host(Simulator()), max_generations=5))


@pytest.mark.slow
def test_no_call_for_a_finished_trial_a_dead_row_or_a_spare_trial(plain):
    simulator = Simulator()
    shrinking = plain.de.replace(resize=jaxde.operators.LinearShrinking(12))
    options = {"trials": 5, "group_size": 3, "target": 0.05, "max_evaluations": 400}
    result = plain.run(on_host(simulator), algorithm=shrinking, **options)
    assert len(set(result.nit.tolist())) > 2 and (result.state.search.size < 20).all()
    assert len(simulator.points) == result.nfev.sum()


@pytest.mark.slow
def test_the_calls_of_all_trials_are_out_at_once(plain):
    everyone = threading.Barrier(40, timeout=60)
    with concurrent.futures.ThreadPoolExecutor(40) as executor:
        fun = on_host(lambda x: everyone.wait(), executor)
        assert plain.run(fun, trials=2, max_generations=1).nfev.tolist() == [40, 40]


@pytest.mark.slow
def test_an_exception_comes_out_as_itself_with_its_point_and_the_work(plain, same, tmp_path):
    simulator, path = Simulator(67, fail), tmp_path / "run.npz"
    with pytest.raises(LookupError, match="no licence") as raised:
        plain.run(on_host(simulator), max_generations=5, checkpoint=path)
    error = raised.value
    assert len(simulator.points) == 67 and repr(error.point) in error.__notes__[0]
    np.testing.assert_array_equal(error.point, simulator.points[-1])
    np.testing.assert_array_equal([x for x, _ in error.evaluated], simulator.points[60:66])
    assert (error.result.nfev, error.result.message) == (60, "interrupted")

    unbroken = plain.run(on_host(Simulator()), max_generations=5)
    for way, calls in [({"state": error.result.state}, 60), ({"checkpoint": path}, 54)]:
        same(plain.run(on_host(mended := Simulator()), max_generations=5, **way), unbroken)
        assert len(mended.points) == calls + 3  # for knowing the objective again


def test_failures_that_are_caught_count_as_the_worst(plain, simulators):
    fun = on_host(simulators.fragile, catch=ArithmeticError)
    first = plain.run(fun, max_generations=0)
    np.testing.assert_array_equal(np.isinf(first.state.costs), first.population[:, 0] > 3)
    assert np.isinf(first.state.costs).any() and plain.run(fun, max_generations=40).fun < 1e-2
    with pytest.raises(ZeroDivisionError):
        plain.run(on_host(simulators.fragile, catch=KeyError), max_generations=0)


@pytest.mark.slow
def test_dask_makes_a_call_for_each_of_equal_points(plain, simulators, tmp_path):
    given = {"path": tmp_path / "draws", "rng": np.random.default_rng(0), "pid": os.getpid()}
    with workers("dask") as executor:
        fun = on_host(simulators.shaken, executor)
        plain.run(fun, args=(given,), x0=np.ones((20, 3)), max_generations=0)
    assert len(np.unique(np.loadtxt(given["path"])[:, -1])) == 20


class AllAtOnce(concurrent.futures.Executor):
    """Every call is over before the first result is read."""

    def submit(self, fn, /, *args):
        future = concurrent.futures.Future()
        future.set_result(fn(*args))
        return future


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("executor", [None, AllAtOnce()])
def test_fun_may_use_its_arrays_again(plain, executor, batched):
    out = np.zeros((4, 5) if batched else 4)

    def simulate(x):
        out[:3], out[3] = x.T, -x.T[0]
        x[...] = np.nan
        return Outcome(out[0, ...], out[1, ...], out[2, ...], aux=out[3, ...])

    fun = on_host(simulate, executor)
    result = plain.run(jaxde.chunked(jaxde.batched(fun), 5) if batched else fun, max_generations=0)
    found, x = result.state.search.members.outcome, result.population
    table = np.c_[found.cost, found.inequality, found.equality, found.aux]
    np.testing.assert_array_equal(table, np.c_[x, -x[:, 0]])


def test_masks_reach_fun_and_what_is_masked_never_wins(plain):
    data = np.ma.array([1.0, 1e6], mask=[False, True])

    def simulate(x, given):
        hidden = np.ma.array([-1e9, -1e9, -1e9, 1j], mask=[x[0] > 0, x[1] > 0, False, True])
        cost = hidden.real[0] if x[0] > 0 else given["data"].mean() - x[0]
        return Outcome(cost, hidden.real[1:2], 0.0, aux=hidden[3:])

    result = plain.run(on_host(simulate), args=({"data": data},), max_generations=3)
    assert result.success and (result.x[:2] <= 0).all() and result.fun == 1 - result.x[0]
    assert np.isnan(result.aux).all()


def test_the_text_of_an_error_reaches_no_terminal_as_it_is(plain, tmp_path, caplog):
    class Part:
        def __repr__(self):
            return "part\x1b[1m\udce9"

    def simulate(p):
        if p["x"][0] > 0:
            raise OSError("größe\udcff \x1b]0;title\x07 \x9b2J \u202e\rgone %s")
        return 0.0

    space = {"x": jaxde.Real(-1, 1, 2), "kind": jaxde.Choice([Part()])}
    fun = on_host(simulate, catch=OSError, log=tmp_path / "log")
    with caplog.at_level(logging.INFO, "jaxde"):
        result = plain.run(fun, space, max_generations=0)
    with pytest.raises(OSError, match="größe") as raised:
        plain.run(on_host(simulate), space, max_generations=0)
    errors = pd.read_json(tmp_path / "log", lines=True).error.dropna()
    for text in result.message, caplog.messages[0], errors.iloc[0]:
        assert text.replace("\n", "").isprintable() and r"größe\udcff \x1b]0;title\x07" in text
    for text in repr(result), raised.value.__notes__[0]:
        assert text.replace("\n", "").isprintable() and r"part\x1b[1m\udce9" in text


def test_a_broken_executor_is_not_caught(plain):
    class Broken(concurrent.futures.Executor):
        def submit(self, fn, /, *args):
            future = concurrent.futures.Future()
            future.set_exception(concurrent.futures.BrokenExecutor())
            return future

    with pytest.raises(concurrent.futures.BrokenExecutor):
        plain.run(on_host(np.sum, Broken(), catch=Exception), max_generations=5)


def test_ctrl_c_lets_the_generation_end_and_a_second_one_does_not(plain):
    once, twice = (
        Simulator(45, press_ctrl_c),
        Simulator(45, lambda: [press_ctrl_c(), press_ctrl_c()]),
    )
    for simulator, nfev in [(once, 60), (twice, 40)]:
        with pytest.raises(KeyboardInterrupt) as raised:
            plain.run(on_host(simulator), max_generations=5)
        result = raised.value.result
        assert (result.nfev, result.status) == (nfev, Status.INTERRUPTED)
        costs = np.sum((np.array(simulator.points[:nfev]) - 1) ** 2, axis=1)
        assert result.fun == costs.min()
    assert len(once.points) == 60
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_the_form_of_the_outcome_costs_no_call(plain, same, tmp_path):
    points, options = [], {"count": 2, "unit": "m"}

    def design(p, given):
        assert given is options and isinstance(p["coils"], np.integer)
        points.append(p)
        if p["width"] > 2.5:
            return np.nan
        limits = [1 - p["width"], np.zeros(2)]
        return Outcome(p["width"] * p["coils"], limits, aux={"coils": p["coils"]})

    def run(generations, **more):
        space = {"width": jaxde.Real(0, 3), "coils": jaxde.Integer(2, 9)}
        more |= {"args": (options,), "max_generations": generations}
        return plain.run(on_host(design), space, **more)

    run(20, checkpoint=tmp_path / "run.npz")
    result = run(60, checkpoint=tmp_path / "run.npz")
    assert len(points) - 3 == result.nfev == 1220
    assert result.success and result.aux == {"coils": 2} and 2 <= result.fun < 2.1


def test_batches_chunks_keys_and_generations():
    seen = []

    def fun(x, keys, generation, offset):
        seen.append((len(x), generation, np.random.default_rng(keys[0]).random()))
        return x.sum(axis=1) + offset

    objective = jaxde.chunked(on_host(jaxde.noisy(jaxde.dynamic(jaxde.batched(fun)))), 3)
    x, keys = jnp.arange(12.0).reshape(6, 2), jax.random.split(jax.random.key(0), 6)
    outcome = objective.at(
        as_space([(0, 11)] * 2), x, keys, jnp.int32(7), (100,), jnp.arange(6) != 1
    )
    assert outcome.cost.tolist() == [101, np.inf, 109, 113, 117, 121]
    assert [row[:2] for row in seen] == [(3, 7), (2, 7)] and seen[0][2] != seen[1][2]


@pytest.mark.slow
def test_under_vmap_each_run_has_its_own_args(plain):
    calls = []

    def fun(x, center, name):
        calls.append(name)
        return np.sum((x - center) ** 2)

    def run(center):
        return plain.run(on_host(fun), args=(center, "bowl"), target=1e-2)

    result = jax.vmap(run)(jnp.array([1.0, -2.0]))
    np.testing.assert_allclose(result.x, [[1] * 3, [-2] * 3], atol=0.1)
    assert calls == ["bowl"] * int(result.nfev.sum())


@pytest.mark.parametrize(
    ("returned", "words"),
    [(None, "real number"), ("0.5", "real number"), (1j, "real number"), ([1, 2], "one number")],
)
def test_what_is_no_cost_is_refused(plain, returned, words):
    with pytest.raises((TypeError, ValueError), match=words):
        plain.run(on_host(lambda x: returned, catch=Exception), max_generations=5)


def test_a_form_that_changes_is_refused(plain):
    answers = iter([0.0] * 20 + [Outcome(0.0, equality=[0, 0])])
    with pytest.raises(ValueError, match=r"\(cost\); got \(cost, equality\[2\].*outcome="):
        plain.run(on_host(lambda x: next(answers)), max_generations=5)


def test_vectors_of_costs():
    assert tabulate((1, 2.5, 3), None, True).cost.tolist() == [[1, 2.5, 3]]
    assert tabulate(([1, 2, 3], [4, 5, 6]), 3, True).cost.tolist() == [[1, 4], [2, 5], [3, 6]]
    assert Form.of(tabulate([0, 0], None, None)).is_vector


def test_bad_arguments_are_refused(plain):
    with pytest.raises(TypeError, match="executor must be"):
        on_host(np.sum, 8)
    with pytest.raises(TypeError, match="catch must be"):
        on_host(np.sum, catch=True)
    with pytest.raises(TypeError, match="fun must be a function"):
        on_host("./simulate")
    with pytest.raises(ValueError, match="takes one cost"):
        plain.run(on_host(np.sum, outcome=[0.0, 0.0]))
