"""The calls that `on_host` makes, and what may come back from them."""

import concurrent.futures
import logging
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Outcome, Status, on_host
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


def outcomes_at(objective, x, *args, wanted=True):
    """With no run to compile."""
    keys, space = jax.random.split(jax.random.key(0), len(x)), as_space([(-20, 20)] * x.shape[1])
    return objective.at(space, jnp.asarray(x), keys, jnp.int32(7), args, wanted)


POINTS = np.arange(24.0).reshape(6, 4) - 10


@pytest.mark.slow
def test_it_follows_the_traced_run_with_one_call_for_each_evaluation(run, plain, same):
    simulator = Simulator()
    result = run(on_host(simulator), max_generations=5)
    assert len(simulator.points) == result.nfev == 120
    same(result, plain.run(max_generations=5, dtype="float64"), close=True)


@pytest.mark.slow
def test_no_call_for_a_finished_trial_a_dead_row_or_a_spare_trial(run, plain):
    simulator = Simulator()
    shrinking = plain.de.replace(resize=jaxde.operators.LinearShrinking(12))
    options = {"trials": 5, "group_size": 3, "target": 0.05, "max_evaluations": 400}
    result = run(on_host(simulator), algorithm=shrinking, **options)
    assert len(set(result.nit.tolist())) > 2 and (result.state.search.size < 20).all()
    assert len(simulator.points) == result.nfev.sum()


@pytest.mark.slow
def test_an_exception_comes_out_as_itself_with_its_point_and_the_work(run, same, tmp_path):
    simulator, path = Simulator(67, fail), tmp_path / "run.npz"
    with pytest.raises(LookupError, match="no licence") as raised:
        run(on_host(simulator), max_generations=5, checkpoint=path)
    error = raised.value
    assert len(simulator.points) == 67 and repr(error.point) in error.__notes__[0]
    np.testing.assert_array_equal(error.point, simulator.points[-1])
    np.testing.assert_array_equal([x for x, _ in error.evaluated], simulator.points[60:66])
    assert (error.result.nfev, error.result.message) == (60, "interrupted")

    unbroken = run(on_host(Simulator()), max_generations=5)
    for way, calls in [({"state": error.result.state}, 60), ({"checkpoint": path}, 54)]:
        same(run(on_host(mended := Simulator()), max_generations=5, **way), unbroken)
        assert len(mended.points) == calls + 3  # for knowing the objective again


def test_failures_that_are_caught_count_as_the_worst(run, simulators):
    fun = on_host(simulators.fragile, catch=ArithmeticError)
    first = run(fun, max_generations=0)
    np.testing.assert_array_equal(np.isinf(first.state.costs), first.population[:, 0] > 3)
    assert np.isinf(first.state.costs).any() and run(fun, max_generations=40).fun < 1e-2
    with pytest.raises(ZeroDivisionError):
        run(on_host(simulators.fragile, catch=KeyError), max_generations=0)


class AllAtOnce(concurrent.futures.Executor):
    """Every call is over before the first result is read."""

    def submit(self, fn, /, *args):
        future = concurrent.futures.Future()
        future.set_result(fn(*args))
        return future


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("executor", [None, AllAtOnce()])
def test_fun_may_use_its_arrays_again(executor, batched):
    out = np.zeros((4, 3) if batched else 4)

    def simulate(x):
        out[...], x[...] = x.T, np.nan
        return Outcome(out[0, ...], out[1, ...], out[2, ...], aux=out[3, ...])

    fun = on_host(simulate, executor, outcome=Outcome(0.0, 0.0, 0.0, aux=0.0))
    found = outcomes_at(jaxde.chunked(jaxde.batched(fun), 3) if batched else fun, POINTS)
    table = np.c_[found.cost, found.inequality, found.equality, found.aux]
    np.testing.assert_array_equal(table, POINTS)


def test_args_reach_fun_as_they_are_and_a_masked_cost_never_wins(run):
    def simulate(x, given):
        assert given is options
        return np.ma.array([-1e9], mask=True)[0] if x[0] > 0 else given["data"].mean() - x[0]

    options = {"data": np.ma.array([1.0, 1e6], mask=[False, True]), "unit": "m"}
    result = run(on_host(simulate), args=(options,), max_generations=3)
    assert result.success and result.x[0] <= 0 and result.fun == 1 - result.x[0]


def test_what_is_masked_in_an_outcome_is_the_worst_or_nan():
    def simulate(x):
        hidden = np.ma.array([-1.0, -1.0, 1j], mask=[x[0] > 0, x[1] > 0, True])
        return Outcome(hidden.real[0], hidden.real[1:2], 0.0, aux=hidden[2:])

    found = outcomes_at(
        on_host(simulate, outcome=Outcome(0.0, 0.0, 0.0, aux=np.array([1j]))), POINTS
    )
    np.testing.assert_array_equal(
        np.c_[found.cost, found.inequality], np.where(POINTS[:, :2] > 0, np.inf, -1)
    )
    assert np.isnan(found.aux).all()


@pytest.mark.slow
def test_the_text_of_an_error_reaches_no_terminal_as_it_is(run, design, tmp_path, caplog):
    def simulate(p):
        if p["x"][0] > 0 and p["kind"]:
            raise OSError("größe\udcff \x1b]0;title\x07 \x9b2J \u202e\rgone %s")
        return 0.0 if p["kind"] else 1.0

    fun = on_host(simulate, catch=OSError, log=tmp_path / "log")
    with caplog.at_level(logging.INFO, "jaxde"):
        result = run(fun, design, max_generations=2)
    with pytest.raises(OSError, match="größe") as raised:
        run(on_host(simulate), design, max_generations=2)
    errors = pd.read_json(tmp_path / "log", lines=True).error.dropna()
    for text in result.message, caplog.messages[0], errors.iloc[0]:
        assert text.replace("\n", "").isprintable() and r"größe\udcff \x1b]0;title\x07" in text
    for text in repr(result), raised.value.__notes__[0]:
        assert text.replace("\n", "").isprintable() and r"part\x1b[1m\udce9" in text


def test_a_broken_executor_is_not_caught(run):
    class Broken(concurrent.futures.Executor):
        def submit(self, fn, /, *args):
            future = concurrent.futures.Future()
            future.set_exception(concurrent.futures.BrokenExecutor())
            return future

    with pytest.raises(concurrent.futures.BrokenExecutor):
        run(on_host(np.sum, Broken(), catch=Exception), max_generations=5)


@pytest.fixture
def ctrl_c_works():
    """A suite that is started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_lets_the_generation_end_and_a_second_one_does_not(run, ctrl_c_works):
    once, twice = (
        Simulator(45, press_ctrl_c),
        Simulator(45, lambda: [press_ctrl_c(), press_ctrl_c()]),
    )
    for simulator, nfev in [(once, 60), (twice, 40)]:
        with pytest.raises(KeyboardInterrupt) as raised:
            run(on_host(simulator), max_generations=5)
        result = raised.value.result
        assert (result.nfev, result.status) == (nfev, Status.INTERRUPTED)
        costs = np.sum((np.array(simulator.points[:nfev]) - 1) ** 2, axis=1)
        assert result.fun == costs.min()
    assert len(once.points) == 60
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_the_form_is_learned_at_no_cost_however_long_calls_fail(run, design, tmp_path):
    points = []

    def simulate(p):
        assert isinstance(p["coils"], np.integer)
        points.append(p)
        if len(points) <= 45:
            raise KeyError
        width = 3 * p["x"][0]
        if width > 2.5:
            return np.nan
        return Outcome(width * p["coils"], [1 - width, np.zeros(2)], aux={"coils": p["coils"]})

    fun = on_host(simulate, catch=KeyError)
    for generations in 20, 60:
        result = run(fun, design, max_generations=generations, checkpoint=tmp_path / "run.npz")
    # On resuming it checks up to three points.
    assert len(points) - 3 <= result.nfev == 1220 and result.failures["exception"] == 45
    assert result.success and result.aux == {"coils": 2} and 2 <= result.fun < 2.1


def test_batches_chunks_keys_and_generations():
    seen = []

    def fun(x, keys, generation, offset):
        seen.append((len(x), generation, np.random.default_rng(keys[0]).random()))
        return x[:, 0] + offset

    objective = jaxde.chunked(on_host(jaxde.noisy(jaxde.dynamic(jaxde.batched(fun)))), 3)
    outcome = outcomes_at(objective, POINTS, 100, wanted=np.arange(6) != 1)
    assert outcome.cost.tolist() == [90, np.inf, 98, 102, 106, 110]
    assert [row[:2] for row in seen] == [(3, 7), (2, 7)] and seen[0][2] != seen[1][2]


@pytest.mark.parametrize(
    ("returned", "words"),
    [(None, "real number"), ("0.5", "real number"), (1j, "real number"), ([1, 2], "one number")],
)
def test_what_is_no_cost_is_refused(run, returned, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(on_host(lambda x: returned, catch=Exception), max_generations=5)


def test_a_form_that_changes_is_refused(run):
    answers = iter([0.0] * 20 + [Outcome(0.0, equality=[0, 0])])
    with pytest.raises(ValueError, match=r"\(cost\); got \(cost, equality\[2\].*outcome="):
        run(on_host(lambda x: next(answers)), max_generations=5)


def test_vectors_of_costs():
    for wrap in jaxde.batched, lambda fun: fun:
        fun = wrap(on_host(lambda x: tuple(x.T), outcome=[0] * 4)).replace(vector=True)
        np.testing.assert_array_equal(outcomes_at(fun, POINTS).objectives, POINTS)


def test_bad_arguments_are_refused(run):
    with pytest.raises(TypeError, match="executor must be"):
        on_host(np.sum, 8)
    with pytest.raises(TypeError, match="catch must be"):
        on_host(np.sum, catch=True)
    with pytest.raises(TypeError, match="fun must be a function"):
        on_host("./simulate")
    with pytest.raises(ValueError, match="takes one cost"):
        run(on_host(np.sum, outcome=[0.0, 0.0]))
