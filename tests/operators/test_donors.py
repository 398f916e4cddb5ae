import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import operators
from jaxde.operators.donors import all_distinct, best_first
from jaxde.operators.pool import distinct

pytestmark = [pytest.mark.core, pytest.mark.device]

COSTS = [3, 0, 4, 1, 2]


def donors(lab, rule, rows=4, names=("r0", "r1", "r2"), base=None, **pool):
    """The rows drawn, by repeat, target and name."""

    def drawn(draws, pool):
        taken = {"target": pool.indices} | ({} if base is None else {"r0": jnp.asarray(base)})
        return jnp.stack(rule(draws, pool, list(names), taken), axis=1)

    return lab.call(drawn, np.eye(rows), **pool)


def bases(lab, base, rows=5, **pool):
    """The row of each target's base. The members are unit vectors, so they show their rows."""
    mutation = base if isinstance(base, operators.Differential) else operators.Differential(base)
    mutants = lab.call(mutation, np.eye(rows), **{"costs": COSTS} | pool)
    return np.broadcast_to(mutants.base, mutants.x.shape).argmax(axis=-1)


@pytest.mark.parametrize("pool", [{"rows": 4}, {"rows": 7, "size": 4}], ids=["full", "shrunk"])
def test_with_four_members_the_donors_are_the_other_three_in_any_order(lab, pool):
    drawn = donors(lab, all_distinct, **pool)
    for target in range(4):
        lab.assert_shares(drawn[:, target], itertools.permutations({0, 1, 2, 3} - {target}))


def test_donors_step_over_several_taken_rows(lab):
    taken = [np.array([4]), np.array([1])]
    drawn = lab.repeat(lambda draws: jnp.concatenate(distinct(draws, 6, 2, taken)))
    lab.assert_shares(drawn, itertools.permutations([0, 2, 3, 5], 2))


def test_donors_avoid_a_chosen_base_even_if_it_is_the_target(lab):
    drawn = donors(lab, all_distinct, names=["r1", "r2"], base=[0, 0, 3, 1])
    lab.assert_shares(drawn[:, 0], itertools.permutations([1, 2, 3], 2))
    lab.assert_shares(drawn[:, 2], itertools.permutations([0, 1], 2))


def test_unrestricted_donors_are_independent(lab):
    drawn = donors(lab, operators.Unrestricted())
    lab.assert_shares(drawn[:, 1], itertools.product(range(4), repeat=3))


def test_only_the_named_coincidence_happens(lab):
    names, pairs = ["target", "r0", "r1", "r2"], list(itertools.combinations(range(4), 2))
    rules = [operators.Unrestricted(f"{names[a]} = {names[b]}") for a, b in pairs]

    def by_each_rule(*arguments):
        return [rows for rule in rules for rows in rule(*arguments)]

    drawn = donors(lab, by_each_rule, rows=5, window=[2]).reshape(-1, len(rules), 3)
    for pair, rows in zip(pairs, np.insert(drawn, 0, 2, axis=2).swapaxes(0, 1), strict=True):
        assert [(a, b) for a, b in pairs if (rows[:, a] == rows[:, b]).any()] == [pair]


def test_a_random_base_is_any_other_member(lab):
    lab.assert_shares(bases(lab, "rand")[:, 2], [0, 1, 3, 4])


@pytest.mark.parametrize("size", [None, 4])
def test_a_permutation_uses_each_member_once_and_none_for_itself(lab, size):
    living = size or 5
    rows = bases(lab, "permutation", size=size)[:, :living]
    assert (np.sort(rows, axis=1) == np.arange(living)[None]).all()
    for target in range(living):
        lab.assert_shares(rows[:, target], set(range(living)) - {target})


def test_an_offset_is_the_same_for_all_targets(lab):
    distances = (bases(lab, "offset") - np.arange(5)[None]) % 5
    lab.assert_shares(distances, [(k,) * 5 for k in range(1, 5)])


@pytest.mark.parametrize(
    ("base", "expected"),
    [
        ("permutation", list(itertools.permutations(range(4)))),
        ("offset", [tuple(np.roll(range(4), k).tolist()) for k in range(4)]),
    ],
)
def test_the_base_may_be_the_target_if_that_is_allowed(lab, base, expected):
    mutation = operators.Differential(base, indices=operators.Unrestricted("target = r0"))
    lab.assert_shares(bases(lab, mutation, rows=4, costs=None), expected)


def test_a_better_base_is_any_member_ahead_of_the_target(lab):
    rows = bases(lab, "better")
    for target, ahead in enumerate([[1, 3, 4], [1], [0, 1, 3, 4], [1], [1, 3]]):
        lab.assert_shares(rows[:, target], ahead)


@pytest.mark.parametrize(("size", "expected"), [(None, [1, 3, 4]), (4, [0, 1, 3])])
def test_one_of_the_n_best_is_a_living_member(lab, size, expected):
    rows = bases(lab, operators.Differential("best", among=3), size=size)
    lab.assert_shares(rows[:, 0], expected)


@pytest.mark.parametrize(
    ("base", "expected"),
    [
        ("best", (1, 1, 1, 1, 1)),
        ("target", (0, 1, 2, 3, 4)),
        (lambda draws, pool: 2 * pool.indices % pool.size, (0, 2, 4, 1, 3)),
    ],
)
def test_bases_that_are_not_random(lab, base, expected):
    lab.assert_shares(bases(lab, base, times=1), [expected])


def test_sorting_donors_keeps_ties_in_order(lab):
    rows = [np.array([0, 3]), np.array([1, 2]), np.array([2, 1])]
    ordered = lab.once(lambda _: best_first(lab.pool(np.eye(4), [5, 1, 1, 0]), rows))
    assert np.transpose(ordered).tolist() == [[1, 2, 0], [3, 2, 1]]
