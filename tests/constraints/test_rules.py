"""Each rule on a few points whose ranking can be worked out on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxde
from jaxde import operators as ops
from jaxde._base.outcome import worst_outcomes
from jaxde._core import Budget
from jaxde._space import as_space

INF, NAN = np.inf, np.nan
SPACE = as_space(jaxde.Real(-10.0, 10.0, shape=2))
RULES = [
    ops.AdaptiveTolerance(),
    ops.AugmentedLagrangian(),
    ops.Barrier(1.0),
    ops.DeathPenalty(),
    ops.EpsilonLevel(),
    ops.FeasibilityFirst(),
    ops.FeasibilityFirst("count"),
    ops.MultiplicativePenalty(),
    ops.PacedTolerance(),
    ops.Penalty(10),
    ops.ShrinkingTolerance(),
]


def points(cost, g=None, h=None, tolerance=0.0):
    """Outcomes as a rule gets them: each kind of constraint is a matrix, and NaN is infinite."""

    def floats(values, *shape):
        values = np.array(values, np.float32).reshape(len(cost), *shape)
        return np.where(np.isnan(values), INF, values)

    g, h = (None if one is None else floats(one, -1) for one in (g, h))
    return jaxde.Outcome(floats(cost), g, h, tolerance=tolerance)


def pool_of(outcome, spent=0, budget=1000, size=None, began=0.0, **fields):
    rows = len(outcome.cost)
    zero, spent = jnp.int32(0), jnp.int32(spent)
    context = ops.Context(SPACE, SPACE.box(), Budget(budget), zero, 0, spent, began=began)
    members = ops.Members(jnp.zeros((rows, 2)), outcome)
    return ops.Pool(members, rows if size is None else size, members.fitness, context, **fields)


# One program for each call is far cheaper than one for each of its steps.
@jax.jit
def advance(rule, memory, outcome, **where):
    return rule.advance(memory, pool_of(outcome, **where))


@jax.jit
def init(rule, outcome):
    return rule.init(None, pool_of(outcome))


@jax.jit
def accepts(rule, candidates, targets):
    return rule.accepts(None, candidates, targets)


@jax.jit
def ranking(rule, outcome, memory=None):
    fitness = rule.merit(memory, outcome)
    return fitness, fitness.order()


def started(rule, outcome, **where):
    return advance(rule, init(rule, outcome), outcome, **where)


def merit(*arguments):
    return jax.device_get(ranking(*arguments)[0])


def order(*arguments):
    return ranking(*arguments)[1].tolist()


def test_feasibility_first_by_sum_and_by_count():
    outcome = points([5, 0, 0, 3, -9], [[0, -1], [1, 1], [3, -5], [-1, -1], [4, 0]])
    assert order(ops.FeasibilityFirst(), outcome) == [3, 0, 1, 2, 4]
    assert order(ops.FeasibilityFirst("count"), outcome) == [3, 0, 2, 4, 1]


@pytest.mark.parametrize(
    ("kind", "costs"), [("log", [1 + 2 * np.log(2), -3 * np.log(4)]), ("inverse", [8, 2.75])]
)
def test_a_barrier_acts_inside_and_the_rest_rank_by_violation(kind, costs):
    g = [[-0.5, -1], [-1, -4], [0, -1], [2, -1], [-1, -1], [-INF, -1]]
    outcome = points([1, 0, -9, -99, -99, 9999], g, [0, 0, 0, 0, 1, 0])
    rule = ops.Barrier([2, 3], kind)
    assert_allclose(merit(rule, outcome).cost[:2], costs, rtol=1e-6)
    ranked = order(rule, outcome)
    assert ranked[:2] == [1, 0] and ranked[4:] == [4, 3]  # the edge is poor, but feasible
    assert not rule.works_on_sum(outcome)


def test_weighted_violations_are_shares_of_the_largest_so_far():
    rule = ops.FeasibilityFirst("weighted")
    seen = points([0] * 4, [[1000, -1], [10, -1], [NAN, -1], [9e9, 5]], [0.4, -2, 0, 9], 0.5)
    live = np.array([True, True, True, False])

    @jax.jit
    def learn(memory):
        contest = ops.Contest(ops.Members(None, seen), None, live, ~live & live, live, live, None)
        return rule.learn(memory, None, pool_of(seen), contest)

    memory = np.asarray(learn(init(rule, seen)))
    assert memory.tolist() == [1000, 0, 2]
    assert learn(2 * memory).tolist() == [2000, 0, 4]

    g = [[100, -1], [0, -1], [0, 1e-3], [0, 0], [NAN, 0], [1e-36, 0]]
    outcome = points([0, 0, 0, 7, 0, 0], g, [0, 1, 0, 0.4, 0, 0], 0.5)
    assert_allclose(merit(rule, outcome, memory).violation[:5], [0.1, 0.5, 1, 0, INF])
    assert order(rule, outcome, memory) == [3, 5, 0, 1, 2, 4]


def test_residual_counts_the_whole_of_a_missed_equality():
    outcome = points([0, 0], h=[[1.25, -1.25], [2, 0.5]], tolerance=1.0)
    assert merit(ops.FeasibilityFirst(), outcome).violation.tolist() == [0.5, 1]
    assert merit(ops.FeasibilityFirst("residual"), outcome).violation.tolist() == [2.5, 2]


def test_lampinen_needs_no_constraint_to_be_worse():
    targets = points([1] * 5, [[2, 2], [2, 2], [0, 0], [0, 0], [0, 0]])
    candidates = points([9, 0, 1, 2, 0], [[2, 1], [2.1, -5], [-1, 0], [-1, -1], [0, 0.1]])
    accepted = accepts(ops.Lampinen(), candidates, targets)
    assert accepted.tolist() == [True, False, True, False, False]


def test_death_penalty_lets_infeasible_members_wander():
    candidates, targets = points([9, 0, 9], [7, 1, 0]), points([0, 9, 0], [1, 0, 1])
    accepted = accepts(ops.DeathPenalty(), candidates, targets)
    assert accepted.tolist() == [True, False, True]


def test_penalties_follow_their_formulas():
    outcome = points([2, 2, -2], [3, -1, 1], [-2, 0, 0])
    assert_allclose(merit(ops.Penalty([10, 1], [1, 2]), outcome).cost, [36, 2, 8])
    cost = merit(ops.MultiplicativePenalty(1, 2), outcome).cost
    assert_allclose(cost, [2 * 16 * 9, 2, -2 / 4], rtol=1e-5)
    cost = merit(ops.MultiplicativePenalty(offset=3), outcome).cost
    assert_allclose(cost, [5 * 4 * 3 - 3, 2, 1 * 2 - 3], rtol=1e-5)


@pytest.mark.slow
def test_multipliers_grow_by_the_residual_of_the_best_member():
    rule = ops.AugmentedLagrangian(10, period=1)
    outcome = points([1], [[0.5, -1]], [-0.2])
    memory = started(rule, outcome)
    assert_allclose(memory.values, [5, 0, -2])
    assert_allclose(merit(rule, outcome, memory).cost, [1 + 2.5 + 1.25 + 0.4 + 0.2], rtol=1e-6)
    assert_allclose(advance(rule, memory, outcome).weights, [20, 10, 20])


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_nan_does_no_harm(rule):
    outcome = points([-9, NAN, 1, NAN], [NAN, 2, -1, 1], [0, 0, 0, 0])

    @jax.jit
    def rank(outcome):
        pool = pool_of(outcome)
        memory, _ = rule.revise(rule.init(None, pool), None, pool)
        fitness = rule.merit(memory, outcome)
        return memory, fitness, rule.merit(memory, worst_outcomes(outcome, 4)).beats(fitness)

    memory, fitness, is_beaten_by_unevaluated = jax.device_get(rank(outcome))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((memory, fitness)))
    rows = np.lexsort((fitness.cost, fitness.violation)).tolist()
    assert rows == ([2, 0, 1, 3] if isinstance(rule, ops.DeathPenalty) else [2, 3, 1, 0])
    assert not is_beaten_by_unevaluated.any()


TEN = points(np.arange(10, 0, -1), h=np.arange(1, 11) * (-1) ** np.arange(10))


@pytest.mark.parametrize(
    ("spent", "began", "level"), [(0, 0, 2), (100, 0, 2 / 32), (200, 0, 0), (550, 0.5, 2 / 32)]
)
def test_epsilon_follows_takahamas_schedule(spent, began, level):
    rule = ops.EpsilonLevel()
    memory = advance(rule, started(rule, TEN), TEN, spent=spent, began=float(began))
    assert_allclose(memory.now, level, rtol=1e-4)
    assert memory.is_open == (level > 0)


def test_within_epsilon_the_cost_decides():
    rule = ops.EpsilonLevel()
    assert order(rule, TEN, started(rule, TEN))[:4] == [1, 0, 2, 3]
    rule = ops.EpsilonLevel(share=1, equalities_only=True)
    outcome = points([0, 1, 2], [0.1, 0, 0], [0, 5, 0])
    assert order(rule, outcome, started(rule, outcome)) == [1, 2, 0]


def test_shrinking_tolerance_waits_for_its_share_and_ends_at_the_true_one():
    outcome = TEN.replace(tolerance=1.0)
    for when, widths in [(0.0, [10, 5, 2.5, 1.25, 1]), (0.5, [10, 5, 2.5, 2.5, 2.5])]:
        rule = ops.ShrinkingTolerance(None, 2, when=when)
        memory = init(rule, outcome)
        for width in widths:
            memory = advance(rule, memory, outcome)
            assert memory.above.tolist() == [width]
            assert memory.is_open == (width > 1)


def test_adaptive_tolerance_has_two_sides():
    rule = ops.AdaptiveTolerance()
    memory = started(rule, TEN)
    assert (memory.below.item(), memory.above.item()) == (2, 3)
    halved = TEN.replace(equality=TEN.equality / 2)
    assert advance(rule, memory, halved).above.item() == 3  # only half are inside
    quartered = TEN.replace(equality=TEN.equality / 4)
    assert advance(rule, memory, quartered).above.item() == 0.75


@jax.jit
def paced(memory, members, candidates, improved=True, spent=0, budget=1000):
    rule, pool = ops.PacedTolerance(when=0.5, rate=1), pool_of(members, spent, budget)
    tried = jnp.ones(len(candidates.cost), bool)
    contest = ops.Contest(
        ops.Members(None, candidates), None, ~tried, tried, tried, tried & improved, None
    )
    return rule.advance(rule.learn(memory, None, pool, contest), pool)


@pytest.mark.slow
def test_slack_takes_its_scale_from_each_constraint_and_spares_easy_ones():
    values = np.arange(1.0, 11)
    outcome = points(values, values - 2, np.column_stack([1e6 * values, -1e-3 * values]))
    assert_allclose(started(ops.PacedTolerance(), outcome).now, [0, 9e6, 9e-3], rtol=1e-6)
    assert_allclose(started(ops.PacedTolerance(), outcome, size=5).now, [0, 4e6, 4e-3], rtol=1e-6)


@pytest.mark.parametrize(("within", "factor"), [(4, np.exp(-0.5)), (3, np.exp(-0.25)), (1, 1)])
def test_slack_narrows_by_the_share_of_candidates_within(within, factor):
    candidates = points([0] * 4, h=[1] * within + [11] * (4 - within))
    memory = paced(started(ops.PacedTolerance(), TEN), TEN, candidates)
    assert_allclose(memory.now, [9 * factor], rtol=1e-6)


@pytest.mark.slow
def test_slack_cannot_outlast_the_spread_the_budget_or_the_progress():
    first, outside = started(ops.PacedTolerance(), TEN), points([0], h=[99])
    assert_allclose(paced(first, points([0] * 10, h=[9, 9.25] * 5), outside).now, [0.25])
    assert_allclose(paced(first, TEN, outside, spent=450).now, [9 / 32], rtol=1e-5)
    assert not paced(first, TEN, outside, spent=950).is_open
    assert_allclose(paced(first, TEN, outside, spent=950, budget=None).now, [9])
    long_idle = first.replace(idle=jnp.int32(20))
    assert paced(long_idle, TEN, outside).is_open
    assert not paced(long_idle, TEN, outside, improved=False).is_open


def test_a_rule_advances_once_in_a_pass_over_the_members():
    rule = ops.AugmentedLagrangian()
    memory = init(rule, TEN)

    @jax.jit
    def advances(made):
        return rule.revise(memory, None, pool_of(TEN, window=jnp.arange(4), made=made))[0].age

    assert [made for made in range(4, 41, 4) if advances(made)] == [12, 20, 32, 40]


@pytest.mark.slow
def test_newton_steps_reach_constraints_of_any_scale_and_leave_feasible_points():
    def fun(x):
        return jaxde.Outcome(0.0, 1e-6 * (0.6 - x[0]), 1e3 * (jnp.sum(x**2) - 1), tolerance=1e-2)

    repair = ops.NewtonRepair(fun, steps=12, bounds=ops.clip)
    candidates = np.float32([[3.0, 4.0], [-2.0, 1.0], [0.8, -0.6], [30.0, 0.0]])

    @jax.jit
    def move(repair):
        return repair(ops.Draws(jnp.zeros(2, jnp.uint32)), pool_of(points([0] * 4)), candidates)

    moved = np.asarray(move(repair))
    assert_allclose(np.linalg.norm(moved, axis=1), 1, atol=1e-4)
    assert (moved[:, 0] > 0.6 - 1e-4).all()
    assert (moved[2] == candidates[2]).all()
    with pytest.raises(ValueError, match="at least one constraint"):
        move(ops.NewtonRepair(jnp.sum))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: ops.FeasibilityFirst("max"), ValueError, "by must be"),
        (lambda: ops.Penalty(0), ValueError, "weight must be finite and above 0"),
        (lambda: ops.Penalty("big"), TypeError, "weight must be a number"),
        (lambda: merit(ops.Penalty([1, 2]), TEN), ValueError, "each of the 1 constraints"),
        (lambda: ops.AugmentedLagrangian(growth=0.5), ValueError, "growth"),
        (lambda: ops.EpsilonLevel(until=2), ValueError, "until"),
        (lambda: started(ops.EpsilonLevel(), TEN, budget=None), ValueError, "max_evaluations"),
        (lambda: ops.ShrinkingTolerance(divisor=0.9), ValueError, "divisor"),
        (lambda: ops.AdaptiveTolerance(keep=0.8), ValueError, "keep must be below"),
        (lambda: ops.PacedTolerance(when=NAN), ValueError, "when"),
        (lambda: ops.NewtonRepair(jnp.sum, steps=0), ValueError, "steps"),
        (lambda: jaxde.DE(constraints=ops.Lampinen), TypeError, "constraints must be"),
        (lambda: jaxde.DE(constraints=[lambda x: x]), TypeError, "constraints must be"),
    ],
)
def test_bad_settings_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
