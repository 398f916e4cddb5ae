import types

import numpy as np
import pytest

import jaxde
from jaxde import History, Status
from jaxde._host import runners as host_runners
from jaxde._run import runners


def test_a_budget_is_used_up_even_after_convergence(plain):
    result = plain.run(max_generations=500)
    assert (result.nit, result.nfev, result.status) == (500, 10_020, Status.MAX_GENERATIONS)
    assert result.success and result.message == "used up max_generations"


@pytest.mark.slow
def test_a_target_alone_keeps_the_default_cap(plain):
    missed, met = plain.run(target=-1), plain.run(target=1e-3)
    assert (missed.nfev, missed.status, missed.success) == (30_000, Status.MAX_EVALUATIONS, False)
    assert "target was not reached" in missed.message
    assert met.success and met.status == Status.TARGET and met.fun <= 1e-3
    assert plain.run(max_generations=int(met.nit) - 1).fun > 1e-3


def test_max_seconds_counts_from_the_first_generation(plain, monkeypatch):
    clock = types.SimpleNamespace(now=0)
    clock.monotonic = lambda: clock.now
    for module in runners, host_runners:
        monkeypatch.setattr(module, "time", clock)

    def take_two_seconds(result):
        clock.now += 2

    result = plain.run(max_seconds=5, max_generations=100, callback=take_two_seconds)
    assert (result.status, result.nit, result.success) == (Status.MAX_SECONDS, 3, True)


@pytest.mark.slow
def test_history_has_a_row_for_each_generation(plain):
    result = plain.run(max_evaluations=210, history=True)
    history = result.history
    assert history["nfev"].tolist() == list(range(20, 201, 20))
    for row in (0, 4, 9):
        then = plain.run(max_generations=row)
        np.testing.assert_allclose(history["best"][row], then.fun, rtol=1e-4)
        spread = np.ptp(then.population, axis=0).mean() / 10
        np.testing.assert_allclose(history["spread"][row], spread, rtol=1e-4)
    moved = plain.run(max_generations=1).population != plain.run(max_generations=0).population
    np.testing.assert_allclose(history["acceptance"][:2], [0, moved.any(axis=1).mean()], rtol=1e-6)
    np.testing.assert_allclose([history["F"], history["CR"]], [[0.6] * 10, [0.9] * 10], rtol=1e-6)
    assert plain.run(max_generations=5).history is None


@pytest.mark.slow
def test_a_stride_and_rows_past_a_trials_end(plain):
    result = plain.run(trials=6, target=1e-2, max_generations=40, history=History(every=3))
    expected = np.minimum(20 * (3 * np.arange(15) + 1), np.asarray(result.nfev)[:, None])
    np.testing.assert_array_equal(result.history["nfev"], expected)
    np.testing.assert_array_equal(result.history["best"][:, -1], result.fun)


@pytest.mark.slow
def test_history_of_anything(plain):
    result = plain.run(max_generations=4, history=lambda state: (state.population, state.x))
    populations, points = result.history
    assert populations.shape == (5, 20, 3)
    np.testing.assert_array_equal(populations[-1], result.population)
    np.testing.assert_allclose(points[2], plain.run(max_generations=2).x, atol=1e-5)


def test_the_callback_sees_every_generation(plain, same):
    seen = []
    result = plain.run(max_generations=5, callback=seen.append)
    assert [int(one.nit) for one in seen] == [0, 1, 2, 3, 4, 5]
    assert [one.message for one in seen[-2:]] == ["still running", "used up max_generations"]
    same(result, plain.run(max_generations=5))


def test_the_callback_stops_the_run_once_it_is_true_for_every_trial(plain):
    def callback(result):
        return result.nit >= np.arange(4)

    result = plain.run(max_generations=5, trials=4, callback=callback)
    assert (result.nit == 3).all() and (result.status == Status.CALLBACK).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_generations": 5, "trials": 4}, ["5/5", "generations", "finished=4/4"]),
        ({"target": -1}, ["30000/30000", "evaluations", "best="]),
    ],
)
def test_the_progress_bar(plain, same, capsys, options, words):
    quiet = plain.run(**options)
    assert capsys.readouterr().err == ""
    same(plain.run(progress=True, **options), quiet)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ["compiling", *words])
    assert "compiling" not in shown.split("\r")[-1]


def test_one_trial_prints_in_a_few_lines(plain):
    result = plain.run(max_generations=500).replace(x=np.arange(100.0), fun=np.float32(0.25))
    assert repr(result).splitlines() == [
        "  message: used up max_generations",
        "  success: True",
        "      fun: 0.25",
        "        x: [ 0.,  1.,  2., ..., 97., 98., 99.]",
        "     nfev: 10,020 in 500 generations",
    ]


@pytest.mark.slow
def test_many_trials_print_as_a_summary(plain):
    result = plain.run(max_generations=5, trials=4).replace(
        fun=np.array([3.0, 1.0, 2.0, 9.0]),
        success=np.array([True, True, True, False]),
        status=np.array([Status.TARGET] * 3 + [Status.MAX_GENERATIONS]),
    )
    assert repr(result).splitlines() == [
        "   trials: 4",
        "  success: 3 (75.0%)",
        "      fun: least 1, median 2, most 9",
        "     nfev: least 120, median 120, most 120",
        "  message: 3 x reached the target",
        "  message: 1 x used up max_generations; the target was not reached",
    ]


def test_the_message_names_the_rule_that_fired(plain):
    class Third(jaxde.stop.Rule):
        def check(self, memory, context, before, after):
            return memory, context.generation == 3

    result = plain.run(stop=jaxde.stop.Converged() | Third())
    assert (result.status, result.nit) == (Status.RULE + 1, 2)
    assert result.message == "stopped by Third"


@pytest.mark.slow
def test_the_default_algorithm_fits_a_small_budget(plain):
    result = jaxde.minimize(plain.fun, [(-5, 5)] * 30, max_evaluations=25)
    assert 20 <= result.nfev <= 25 and result.nit > 0 and result.success


def test_the_best_trial_is_feasible_before_it_is_cheap(plain):
    runs = plain.run(trials=4, max_generations=2)
    runs = runs.replace(fun=np.array([1.0, np.inf, 5, 4]), violation=np.array([0.1, 0, 0, 0]))
    best = runs.best()
    assert best.fun == 4 and best.best() is best
    np.testing.assert_array_equal(best.x, runs.x[3])
