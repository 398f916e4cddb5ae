from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats as scipy_stats
from scipy.optimize import OptimizeResult
from scipy.stats import binom

from jaxde import stats

INF = np.inf
MEASURES = stats.aes, stats.enes, stats.q_measure


def runs(success, nfev=0):
    return SimpleNamespace(success=np.array(success, bool), nfev=np.array(nfev))


def simulated(studies, trials, rate, seed=0):
    """Skewed running times with mean 1000, and failures that cost 5000."""
    rng = np.random.default_rng(seed)
    success = rng.random((studies, trials)) < rate
    return runs(success, np.where(success, rng.gamma(4, 250, success.shape), 5000))


@pytest.mark.parametrize(("won", "count"), [(0, 1), (1, 1), (0, 20), (7, 20), (20, 20), (3, 1000)])
def test_success_rate_is_scipys_exact_interval(won, count):
    rate = stats.success_rate(runs(np.arange(count) < won), confidence=0.9)
    expected = scipy_stats.binomtest(won, count).proportion_ci(0.9)
    assert rate == pytest.approx((won / count, *expected), abs=1e-9)


@pytest.mark.parametrize("rate", [0.02, 0.5, 0.9])
def test_success_rate_covers_the_truth(rate):
    wins = np.arange(31)  # every outcome of 30 trials, so that the coverage is exact
    success = np.arange(30)[None] < wins[:, None]
    _, low, high = stats.success_rate(runs(success, np.ones(success.shape)))
    assert binom(30, rate).pmf(wins) @ ((low <= rate) & (rate <= high)) >= 0.95


def test_evaluation_measures_on_a_worked_case():
    four = runs([1, 0, 1, 0], [100, 1000, 300, 1000])
    assert [measure(four).value for measure in MEASURES] == [200, 1200, 400]


@pytest.mark.slow
@pytest.mark.parametrize(("trials", "rate"), [(15, 1.0), (25, 0.6), (100, 0.3)])
def test_bootstrap_intervals_cover_the_truth(trials, rate):
    truths = 1000, 1000 + 5000 * (1 - rate) / rate, 1000 / rate
    studies = simulated(1500, trials, rate)
    for measure, truth in zip(MEASURES, truths, strict=True):
        _, low, high = measure(studies, resamples=1000)
        assert 0.925 <= np.mean((low <= truth) & (truth <= high)) <= 0.98


@pytest.mark.slow
def test_bootstrap_agrees_with_scipys():
    many = simulated(1, 400, 0.7)
    expected = scipy_stats.bootstrap(
        (many.nfev[0], many.success[0]),
        lambda nfev, success, axis: nfev.sum(axis) / success.sum(axis),
        paired=True,
        method="percentile",
        rng=1,
    ).confidence_interval
    _, low, high = stats.enes(many, resamples=20_000)  # several batches of resamples
    assert (low[0], high[0]) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("measure", MEASURES)
def test_no_success_and_one_trial_have_defined_answers(measure):
    assert measure(runs([0, 0, 0], [9, 9, 9])) == (INF, 0, INF)
    assert measure(runs(True, 70)) == (70, 0, INF)
    assert measure(runs(False, 70)) == (INF, 0, INF)


def test_a_list_of_results_is_pooled():
    mixed = [runs([1, 0], [100, 1000]), OptimizeResult(success=True, nfev=300)]
    assert stats.enes(mixed).value == 700
    assert stats.runtimes(mixed).tolist() == [100, INF, 300]


def test_an_interval_reads_well():
    assert str(stats.Interval(12345.6, 0.12345, INF)) == "12,346 [0.123, inf]"


def test_runtimes_come_from_the_feasible_history():
    history = {
        "best": np.float32([[5, 0.5, 0.1], [0, 2, 0.5]]),
        "violation": np.array([[0, 0, 0], [1, 0, 0]]),
        "nfev": np.array([[10, 20, 30], [10, 20, 30]]),
    }
    two = SimpleNamespace(history=history)
    assert stats.runtimes(two, [3, 0.1]).tolist() == [[20, 30], [20, INF]]
    assert stats.runtimes([two, two], 1).tolist() == [20, 30, 20, 30]
    evaluations, share = stats.runtime_distribution(two, [3, 0.1])
    assert (evaluations.tolist(), share.tolist()) == ([20, 30], [0.5, 0.75])
    assert [a.size for a in stats.runtime_distribution(two, -1)] == [0, 0]


def test_runtime_distribution_is_scipys_ecdf():
    many = runs(np.ones(50), np.random.default_rng(0).integers(1, 20, 50))
    expected = scipy_stats.ecdf(many.nfev).cdf
    np.testing.assert_allclose(
        stats.runtime_distribution(many), [expected.quantiles, expected.probabilities]
    )


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: stats.success_rate(runs([1]), confidence=95), ValueError, "between 0 and 1"),
        (lambda: stats.aes(runs([1], [1]), resamples=0), ValueError, "resamples"),
        (lambda: stats.aes(np.ones(3)), TypeError, "what minimize"),
        (lambda: stats.aes([]), ValueError, "empty"),
        (lambda: stats.runtimes(runs([1]), [1.0]), ValueError, "history=True"),
        (lambda: stats.runtimes(runs([1]), [np.nan]), ValueError, "finite"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
