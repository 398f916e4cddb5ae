"""Selections, the archive and the stopping rules, on populations that are written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import stop
from jaxde._algorithms.pareto import VectorEvaluated
from jaxde._algorithms.pso import DominanceOrCoin
from jaxde._base.draws import Draws, seed_from
from jaxde._base.outcome import Outcome, fitness_of, standardize
from jaxde._core import Members, Population
from jaxde.operators import Dominance, NondominatedSorting, ParetoArchive
from jaxde.operators.pool import Contest, Pool

NAN = float("nan")


def members(costs, violation=None, first=0):
    """Each point's only coordinate is its number."""
    costs = jnp.asarray(costs, float)
    violation = None if violation is None else jnp.asarray(violation, float)
    outcome = standardize(Outcome(costs, violation), len(costs), vector=True)
    return Members(first + jnp.arange(len(costs), dtype=float)[:, None], outcome)


@jax.jit
def select(selection, old, new, old_violation=None, new_violation=None):
    """The numbers of the survivors. Those of the candidates start at 10,000."""
    old, new = members(old, old_violation), members(new, new_violation, 10_000)
    pool, ranking = Pool(old, len(old.x), fitness_of(old.outcome), None), fitness_of(new.outcome)
    tried, better = jnp.ones(pool.size, bool), ranking.beats(pool.merit)
    contest = Contest(new, ranking, ~tried, tried, ~pool.merit.beats(ranking), better, 1.0 * better)
    return selection(Draws(seed_from(0)), pool, contest).x[:, 0].astype(int)


def survivors(*given):
    numbers = np.asarray(select(given[0], *(np.array(a, np.float32) for a in given[1:])))
    return [f"{'mc'[n // 10_000]}{n % 10_000}" for n in numbers]


def test_one_to_one_dominance():
    new = [[1, 2], [2, 2], [0, 2.1], [NAN, 0], [0, 0], [9, 9], [9, 9]]
    found = survivors(Dominance(), [[2, 2]] * 7, new, [0, 0, 0, 0, 0, 1, 2], [0, 0, 0, 0, 1, 0, 1])
    assert found == ["c0", "c1", "m2", "m3", "m4", "c5", "c6"]


def test_variant_2_keeps_a_good_loser_and_variant_1_does_not():
    old, new = [[0, 0], [5, 5], [9, 9]], [[1, 1], [6, 6], [8, 8]]
    assert survivors(NondominatedSorting("1A"), old, new) == ["m0", "m1", "c2"]
    assert survivors(NondominatedSorting("2A"), old, new) == ["m0", "m1", "c0"]


def test_variant_b_fills_the_gap_in_the_better_front():
    old = [[0, 10], [1, 9], [9, 1], [10, 0]]
    # The second front: its ends are near points of the first, and its middle is in the gap.
    old, new = [*old, [9.1, 8]], [[9.2, 5], [9.5, 1.5], [20, 20], [20, 20], [20, 20]]
    assert survivors(NondominatedSorting("2A"), old, new)[4] in ("m4", "c1")
    assert survivors(NondominatedSorting("2B"), old, new) == ["m0", "m1", "m2", "m3", "c0"]


def test_distinct_puts_repeats_after_dominated_points_but_before_nan():
    old, new = [[0, 0], [0, 0], [0, 0]], [[1, 1], [NAN, 0], [NAN, 0]]
    assert survivors(NondominatedSorting("2A"), old, new) == ["m0", "m1", "m2"]
    found = survivors(NondominatedSorting("2A", distinct=True), old, new)
    assert "m0" in found and "c0" in found and not {"c1", "c2"} & set(found)


def test_a_particle_tosses_a_coin_only_if_neither_dominates():
    new = np.repeat([[0, 0], [2, 2], [0, 9]], 1000, axis=0)
    taken = np.reshape(survivors(DominanceOrCoin(), np.ones((3000, 2)), new), (3, 1000))
    shares = np.char.startswith(taken, "c").mean(axis=1)
    assert shares[:2].tolist() == [1, 0] and shares[2] == pytest.approx(0.5, abs=0.05)


def test_each_subpopulation_builds_on_the_best_of_the_one_before():
    costs = np.random.default_rng(0).random((31, 3))

    @jax.jit
    def mutate(costs):
        own = members(costs)
        pool = Pool(own, 31, fitness_of(own.outcome), None, settings={"F": jnp.ones(31)})
        return VectorEvaluated()(Draws(seed_from(0)), pool)

    mutants, bases = (np.asarray(a)[:, 0] for a in mutate(costs))
    bests = np.array([k + 3 * costs[k::3, k].argmin() for k in range(3)])
    np.testing.assert_array_equal(bases, bests[(np.arange(31) - 1) % 3])
    assert ((mutants - bases) % 3 == 0).all() and (mutants != bases).all()


def test_the_archive_keeps_the_best_spread_of_what_is_not_dominated():
    archive = ParetoArchive(3)
    stored = archive.empty(members(np.zeros((4, 2)), np.zeros(4)))

    def offer(stored, costs, violation=(0, 0, 0, 0), live=(True,) * 4):
        stored = jax.jit(ParetoArchive.include)(
            archive, stored, members(costs, violation), np.array(live)
        )
        return stored, sorted(np.asarray(stored.members.outcome.objectives)[: stored.size].tolist())

    stored, held = offer(stored, [[0, 0], [1, 1], [2, 2], [3, 3]], violation=[4, 3, 1, 2])
    assert held == [[2, 2]]
    stored, held = offer(stored, [[0, 9], [0, 9], [NAN, 0], [0, 0]], live=[True] * 3 + [False])
    assert held == [[0, 9]]
    stored, held = offer(stored, [[9, 0], [1, 8], [5, 5], [6, 6]])
    assert held == [[0, 9], [5, 5], [9, 0]]
    stored, held = offer(stored, [[0, 1]] * 4)
    assert held == [[0, 1], [9, 0]] and jnp.isinf(stored.members.cost[2])


LINE = np.linspace([0.0, 1.0], [1.0, 0.0], 5)


def fires_at(rule, populations):
    """The index of the first population at which the rule fires."""

    def search(costs):
        return Population(members(costs), len(costs), None, None, ())

    @jax.jit
    def verdicts(rule, all_costs):
        def check(memory, pair):
            return rule.check(memory, None, *map(search, pair))

        before = jnp.concatenate([all_costs[:1] * NAN, all_costs[:-1]])
        return jax.lax.scan(check, rule.init(None, search(before[0])), (before, all_costs))[1]

    return next(iter(np.flatnonzero(verdicts(rule, np.array(populations)))), None)


APPROACH = [LINE + gap for gap in (1, 0.5, 0.2, 0.05, 0.005, 0, 0, 0, 0, 0, 0)]
BEHIND = [0, 0, 0.5, 0, 0]


def evening(*offsets):
    return [LINE + np.outer([0, 1, 0, 0, 0], [offset, -offset]) for offset in offsets]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "populations", "expected"),
    [
        (stop.FrontStalled(3), APPROACH, 8),
        (stop.FrontStalled(1, most=5), APPROACH, 1),
        (stop.FrontStalled(1), [LINE + np.c_[BEHIND, BEHIND]] * 3, None),
        (stop.FrontStalled(1, filled=0.8), [LINE + np.c_[BEHIND, BEHIND]] * 3, 1),
        (stop.FrontStalled(2), [np.ones((5, 2))] * 4, 2),
        (stop.FrontImprovement(0.05, 2), APPROACH, 6),
        (stop.FrontImprovement(0, 2), APPROACH, 7),
        (stop.FrontImprovement(0.01, 2, of="gd"), APPROACH, 8),
        (stop.FrontImprovement(0.01, 2, of="spacing"), evening(0, 0.2, 0.1, 0.05, 0.05, 0.1), 5),
        (stop.FrontImprovement(0, 1, of="spread", front=LINE), evening(0, 0.2, 0.1, 0, 0), 4),
        (stop.FrontImprovement(0.1, 1, of="coverage"), evening(0, 0, 0, 0.1), 3),
        (stop.FrontCrowding(0.01, 3), evening(-0.2, -0.1, 0, 0, 0, 0), 4),
        (stop.FrontReached(LINE, 0.1), APPROACH, 3),
        (stop.FrontReached(LINE, 0.01, of="gd"), APPROACH, 4),
        (stop.FrontReached(LINE, 0, of="error_ratio", within=0.3), APPROACH, 2),
        (stop.FrontReached(LINE, 0.8, of="coverage"), evening(0, 0, 0.1), 2),
        (stop.FrontReached(LINE, 0.95, of="hypervolume"), APPROACH, 4),
        (stop.AllNondominated(), [LINE * NAN, LINE + np.c_[BEHIND, BEHIND], LINE], 2),
    ],
    ids=lambda value: value.names[0] if isinstance(value, stop.Rule) else "",
)
def test_stopping_rules(rule, populations, expected):
    assert fires_at(rule, populations) == expected


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: NondominatedSorting("3A"), "variant must be"),
        (lambda: NondominatedSorting(crowding="knn"), "crowding must be"),
        (lambda: ParetoArchive(0), "size must be at least 1"),
        (lambda: stop.FrontStalled(0), "generations must be at least 1"),
        (lambda: stop.FrontImprovement(0, 5, of="spread"), "which needs it"),
        (lambda: stop.FrontReached(LINE, 2, of="coverage"), "limit must be"),
        (lambda: fires_at(stop.FrontReached(np.ones((2, 3)), 0.1), APPROACH), "3 objectives"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
