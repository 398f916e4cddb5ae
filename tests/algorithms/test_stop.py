import jax.numpy as jnp
import numpy as np
import pytest
import zielinski

import jaxde
from jaxde import Status, stop
from jaxde._base.outcome import standardize
from jaxde._core import Population, Report
from jaxde.operators import Members

CORNERS = [[0, 0], [3, 4], [-3, 0], [0, 1]]


def search(x=CORNERS, cost=(1, 2, 4, 1.5), g=(0, 0, 0, 0), size=4, made=8, counts=(4, 0, 0)):
    outcome = standardize(jaxde.Outcome(np.array(cost, float), np.array(g, float)), 4)
    report = Report(jnp.array(counts))
    members = Members(jnp.array(x, float), outcome)
    return Population(members, jnp.int32(size), jnp.int32(made), report, None)


def verdicts(rule, *searches):
    """One for each search after the first."""
    memory, before, found = rule.init(None, searches[0]), searches[0], []
    for after in searches[1:]:
        after = after.replace(made=before.made + 4 if after.made else after.made)
        memory, verdict = rule.check(memory, None, before, after)
        before, found = after, [*found, int(verdict)]
    return found


def assert_turns_at(limit, make, *searches):
    assert verdicts(make(limit * 1.001), *searches)[-1]
    assert not verdicts(make(limit * 0.999), *searches)[-1]


@pytest.mark.parametrize(
    ("of", "share", "size", "value"),
    [
        ("cost", None, 4, 3),
        ("cost", None, 2, 1),
        ("cost", 0.5, 4, 0.5),
        ("distance", None, 4, 5),
        ("distance", 0.1, 4, 1),
        ("diameter", None, 4, np.hypot(6, 4)),
        ("deviation", None, 4, np.sqrt(np.var(CORNERS, axis=0, ddof=1).sum())),
        ("norm", None, 4, np.std([0, 5, 3, 1], ddof=1)),
        ("norm", 0.75, 4, np.std([0, 5, 1], ddof=1)),
    ],
)
def test_spreads(of, share, size, value):
    now = search(size=size)
    assert_turns_at(value, lambda below: stop.Spread(below, of=of, share=share), now, now)


def test_the_spread_of_costs_needs_all_feasible_and_finite():
    for now in search(g=(0, 0, 1, 0)), search(cost=[np.nan] * 4):
        assert verdicts(stop.Spread(99), now, now) == [0]


@pytest.mark.parametrize(("of", "value"), [("cost", 1), ("distance", 5), ("diameter", 5)])
def test_a_spread_of_the_feasible_leaves_the_others_out(of, value):
    now = search([[0, 0], [3, 4], [-30, 0], [0, 1]], g=(0, 0, 1, 0))
    assert_turns_at(value, lambda below: stop.Spread(below, of=of, feasible=0), now, now)


@pytest.mark.parametrize(
    ("g", "options", "fires"),
    [
        ((0, 1, 1, 1), {"feasible": 0}, 0),
        ((0, 1, 1, 0), {"feasible": 0}, 1),
        ((0, 1, 1, 0), {"feasible": 0.5}, 1),
        ((0, 1, 1, 0), {"feasible": 0.51}, 0),
        ((0, 1, 1, 0), {"feasible": 0.6, "share": 0.75}, 1),
        ((0, 1, 1, 0), {}, 0),
    ],
)
def test_a_spread_waits_for_enough_feasible_members(g, options, fires):
    assert verdicts(stop.Spread(99, **options), search(), search(g=g)) == [fires]


def test_agreement_is_by_coordinate():
    assert_turns_at(3, lambda within: stop.Agreement(within, 0.75), search(), search())
    assert_turns_at(4, lambda within: stop.Agreement(within, 1), search(), search())


@pytest.mark.parametrize(
    ("kind", "of", "value"),
    [
        (stop.Improvement, "best", 0.5),
        (stop.Improvement, "mean", (0.5 + 0.25 - 0.25) / 4),
        (stop.Movement, "cost", (0.5 + 0.25 + 0.25) / 4),
        (stop.Movement, "x", 1.5),
    ],
)
def test_changes(kind, of, value):
    after = search(np.add(CORNERS, [[1, -2]]), cost=(0.5, 1.5, 5, 1.5))
    assert_turns_at(value, lambda below: kind(below, 1, of=of), search(), after)


def test_between_infeasible_points_the_violation_counts():
    was, now = search(g=[4] * 4), search(g=[3] * 4)
    assert_turns_at(0.25, lambda below: stop.Improvement(below, 1), was, now)
    assert verdicts(stop.Improvement(1e9, 1), now, search()) == [0]


def test_a_stall_must_be_unbroken():
    idle, tie, gain = search(), search(counts=(4, 1, 0)), search(counts=(4, 1, 1))
    run = idle, idle, gain, idle, tie, idle, idle
    assert verdicts(stop.Stalled(2), *run) == [0, 0, 0, 1, 1, 1]
    assert verdicts(stop.Stalled(2, ties=True), *run) == [0, 0, 0, 0, 0, 1]


def test_a_restart_starts_the_count_anew():
    run = search(), search(), search(made=0), search(), search(), search()
    assert verdicts(stop.Stalled(2), *run) == [0, 0, 0, 0, 1]
    assert verdicts(stop.Spread(99), *run) == [1, 0, 1, 1, 1]


def test_combined_rules_name_what_fired():
    no, yes, also = stop.Stalled(9), stop.Spread(99), stop.Agreement(99)

    def fired(rule):
        [verdict] = verdicts(rule, search(), search())
        return rule.names[verdict - 1] if verdict else None

    assert fired(no | yes) == fired(yes | also) == "Spread(cost)"
    assert fired(no | stop.Spread(99, feasible=0)) == "Spread(cost of the feasible)"
    assert fired(no & yes) is None
    assert fired((no | yes) & (no | also)) == "Spread(cost) & Agreement"
    assert fired((no & yes) | also) == "Agreement"


@pytest.mark.slow
def test_each_trial_stops_by_itself_and_says_why():
    def run(below):
        return jaxde.minimize(
            sphere,
            [(-5, 5)] * 3,
            algorithm=jaxde.DE(),
            stop=stop.Spread(below) | stop.Improvement(0, 12, of="best"),
            trials=32,
        )

    runs = run(1e-4)
    spread = np.ptp(runs.state.costs, axis=1) <= 1e-4
    assert 0 < spread.sum() < 32
    assert (runs.status == np.where(spread, Status.RULE, Status.RULE + 1)).all()
    assert set(runs.message[spread]) == {"stopped by Spread(cost)"}
    assert set(runs.message[~spread]) == {"stopped by Improvement(best)"}
    assert (run(1e-2).nit[spread] < runs.nit[spread]).all()


def sphere(x):
    return jnp.sum(x**2)


@pytest.mark.slow
def test_zielinskis_verdict_on_diff_and_noacc():
    fired, solved = zielinski.watch(jaxde.problems.cec2006(24), 25)
    counts = dict(zip(zielinski.CRITERIA, fired.T, strict=True))
    assert (counts["Diff"] >= solved[:, 0]).all()
    assert (counts["Diff"] <= counts["Diff, all feasible"]).all()
    assert np.median(counts["Diff"] / solved[:, 0]) < 2
    assert (counts["NoAcc"] > counts["Diff"]).all()


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: stop.Spread(-1), ValueError, "below"),
        (lambda: stop.Spread(1, of="x"), ValueError, "of must be one of"),
        (lambda: stop.Spread(1, share=50), ValueError, "share"),
        (lambda: stop.Spread(1, feasible=2), ValueError, "feasible"),
        (lambda: stop.Stalled(0), ValueError, "generations"),
        (lambda: stop.Movement(1e-3, 2.5), TypeError, "generations"),
        (lambda: stop.Agreement(np.nan), ValueError, "within"),
        (lambda: stop.Stalled(5) or stop.Converged(), TypeError, "combine with"),
        (lambda: stop.Stalled(5) | stop.Converged, TypeError, "Call it"),
    ],
)
def test_bad_settings_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
