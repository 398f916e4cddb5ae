import itertools
from collections import Counter

import numpy as np
import pytest

from jaxde import operators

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


def test_the_ring_overwrites_the_oldest_members(lab):
    def select(draws):
        part, oldest, line = operators.Ring(), np.int32(3), np.arange(4)[:, None]
        pool = lab.pool(line, [5] * 4).replace(memories={part: oldest})
        contest = lab.contest(pool, line + 4, [4, 2, 5, 6])
        return part(draws, pool, contest).x, part.learn(oldest, draws, pool, contest)

    x, oldest = lab.once(select)
    assert x.ravel().tolist() == [5, 6, 2, 4]
    assert oldest == 2
