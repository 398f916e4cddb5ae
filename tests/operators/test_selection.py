import itertools
from collections import Counter

import jax
import numpy as np
import optax
import pytest

from jaxde import DE, Outcome, Real, operators
from jaxde._base.outcome import fitness_of, standardize

# A point shows where it came from: member k is at k, and candidate k at 10 + k.
MEMBERS, CANDIDATES = [4, 1, 6, 3], [2, 5, 6, 0]


def survivors(lab, selection, members=MEMBERS, candidates=CANDIDATES, times=1, **pool):
    def select(draws, pool):
        x = 10 + np.arange(len(candidates))[:, None]
        return selection(draws, pool, lab.contest(pool, x, candidates))

    x = np.arange(len(members))[:, None]
    chosen = lab.call(select, x, costs=members, times=times, **pool)
    names = chosen.x[..., 0].astype(int)
    costs = np.zeros(20)
    costs[: len(members)], costs[10 : 10 + len(candidates)] = members, candidates
    living = slice(pool.get("size"))
    assert (chosen.cost == costs[names])[:, living].all()
    return names[:, living]


@pytest.mark.parametrize(
    ("selection", "size", "expected"),
    [
        (operators.OneToOne(), None, [10, 1, 12, 13]),
        (operators.OneToOne(ties=False), None, [10, 1, 2, 13]),
        (operators.mu_plus_lambda, None, [13, 1, 10, 3]),
        (operators.mu_plus_lambda, 3, [1, 10, 0]),
        (operators.MuCommaLambda(), None, [13, 10, 13, 10]),
        (operators.MuCommaLambda(3), None, [13, 10, 11, 13]),
        (operators.MuCommaLambda(4), 3, [10, 11, 12]),
    ],
)
def test_exact_survivors(lab, selection, size, expected):
    assert survivors(lab, selection, size=size)[0].tolist() == expected


@pytest.mark.parametrize(
    ("selection", "expected"),
    [(operators.OneToOne(), [0, 1, 2, 3]), (operators.mu_plus_lambda, [1, 10, 3, 0])],
)
def test_a_single_candidate(lab, selection, expected):
    assert survivors(lab, selection, candidates=[3], window=[1])[0].tolist() == expected


@pytest.mark.parametrize("size", [None, 3])
def test_permuted_pairing_makes_every_pairing_equally_often(lab, size):
    expected = Counter(
        tuple(10 + c if CANDIDATES[c] <= MEMBERS[m] else m for m, c in enumerate(pairing))
        for pairing in itertools.permutations(range(size or 4))
    )
    lab.assert_shares(survivors(lab, operators.permuted_pairing, times=6000, size=size), expected)


@pytest.mark.parametrize("size", [None, 2])
def test_a_tournament_has_the_odds_of_its_rules(lab, size):
    ranked = [11, 0, 10, 1]
    expected = Counter(
        tuple(ranked[k] for k in sorted(range(4), key=lambda k: (met[k] < k, k))[:2])
        for met in itertools.product(range(4), repeat=4)
    )
    dead = [-1, -1] if size else []
    costs = [1, 3, *dead], [2, 0, *dead]
    chosen = survivors(lab, operators.Tournament(1), *costs, times=6000, size=size)
    lab.assert_shares(chosen, expected)


def test_a_large_tournament_is_nearly_mu_plus_lambda(lab):
    chosen = survivors(lab, operators.Tournament(2000), times=20)
    lab.assert_shares(chosen, [(13, 1, 10, 3)])


def test_mu_comma_lambda_refuses_single_candidates(lab):
    with pytest.raises(ValueError, match="Leave updating at its default"):
        survivors(lab, operators.MuCommaLambda(), candidates=[3], window=[1])


def test_the_auxiliary_population_keeps_the_best_loser_of_each_target(lab):
    def learn(draws, pool):
        contest = lab.contest(pool, [[2], [5], [8], [9]], [2, 5, 8, 9])
        held = lab.pool([[0], [0], [7], [12]], [np.inf, np.inf, 7, 12])
        return operators.Auxiliary().learn(held.members, draws, pool, contest)

    kept = lab.call(learn, np.zeros((4, 1)), costs=MEMBERS, times=1)
    assert kept.cost[0].tolist() == [np.inf, 5, 7, 9]
    assert kept.x[0, :, 0].tolist() == [0, 5, 7, 9]


@pytest.mark.parametrize(
    ("generation", "held", "members"),
    [(10, [9, 5, 6, 7], [4, 1, 2, 3]), (11, [9, 5, 2, 7], MEMBERS)],
)
def test_its_best_trade_places_with_worse_members_when_due(lab, generation, held, members):
    def revise(draws, pool):
        memory = lab.pool([[9], [5], [2], [7]], [9, 5, 2, 7]).members
        return operators.Auxiliary(every=5, count=2).revise(memory, draws, pool)

    after = lab.call(revise, np.c_[MEMBERS], costs=MEMBERS, generation=generation, times=1)
    assert [one.cost[0].tolist() for one in after] == [held, members]
    assert [one.x[0, :, 0].tolist() for one in after] == [held, members]


ENERGIES = [0, 1, 2, 3, 4, 5, 6, 7, 10, np.inf]


@pytest.mark.parametrize(
    ("energetic", "pool", "size"),
    [
        (operators.Energetic(4, K=0.5), {}, 6),
        (operators.Energetic(4, K=0.25), {}, 8),
        (operators.Energetic(4, K=0.5), {"size": 8}, 4),
        (operators.Energetic(6, K=1), {}, 4),
        (operators.Energetic(6, K=1, floor=5), {}, 5),
        (operators.Energetic(8, K=0.5), {"size": 8}, 8),
        (operators.Energetic(4, K=optax.linear_schedule(0.5, 0, 2)), {"generation": 2}, 8),
    ],
)
def test_the_barrier_leaves_the_members_below_it(lab, energetic, pool, size):
    pool = lab.pool(np.zeros((10, 1)), ENERGIES, **pool)
    assert energetic(pool.replace(memories={energetic: 0})) == size


def test_a_cut_comes_after_a_candidate_for_each_living_member(lab):
    algorithm = DE(
        population_size=8,
        start=operators.Given(np.arange(8.0)[:, None]),
        mutation=lambda draws, pool: pool.targets,
        updating=operators.Sequential(),
        resize=operators.Energetic(4, K=0.2),
    )

    def turn(state, _):
        x, state = algorithm.ask(state)
        state = algorithm.tell(state, x[:, 0])
        return state, state.search.size

    sizes = lab.jit(lambda: jax.lax.scan(turn, algorithm.init(0, Real(0, 9, 1)), length=40)[1])()
    assert sizes.tolist() == [8] * 15 + [6] * 6 + [5] * 5 + [4] * 14


def test_the_barrier_is_on_the_violation_while_a_member_is_infeasible(lab):
    outcome = standardize(Outcome(np.arange(6.0), inequality=np.array([9.0, 0, 0, 1, 4, 2])), 6)
    pool = lab.pool(np.zeros((6, 1))).replace(merit=fitness_of(outcome))
    energetic = operators.Energetic(4, K=0.5)
    assert energetic(pool.replace(memories={energetic: 0})) == 5
