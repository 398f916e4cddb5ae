"""The parts of adaptive DE, called by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxde
from jaxde import operators as op
from jaxde._algorithms.auto.evolution import BasisControl
from jaxde.operators.mutation import Archive

LINE = np.arange(4.0)[:, None]


def remembering(pool, part, memory):
    return pool.replace(memories={part: memory}, capacity=len(pool.x))


def two_successes(lab, F=(0.2, 0.8, 0.9, 0.9), CR=(0.1, 0.5, 0.9, 0.9)):
    """Gains of 1 and 3, a tie and a loss."""
    pool = lab.pool(LINE, [5, 5, 5, 5], F=jnp.array(F), CR=jnp.array(CR))
    return pool, lab.contest(pool, LINE + 4, [4, 2, 5, 6])


@pytest.mark.parametrize(
    ("options", "F", "CR"),
    [
        ({}, (0.04 + 3 * 0.64) / (0.2 + 3 * 0.8), (0.1 + 3 * 0.5) / 4),
        ({"lehmer_CR": True}, 1.96 / 2.6, (0.01 + 3 * 0.25) / 1.6),
        ({"weighted": False, "rate": 0.1}, 0.45 + 0.1 * 0.68, 0.45 + 0.1 * 0.3),
    ],
)
def test_a_slot_moves_to_the_mean_of_the_successes(lab, options, F, CR):
    def learn(draws):
        part, (pool, contest) = op.SuccessHistory(2, **options), two_successes(lab)
        memory = part.learn(part.init(draws, pool), draws, pool, contest)
        return memory, part.learn(memory, draws, pool, lab.contest(pool, LINE, [5, 5, 6, 6]))

    memory, without_a_success = lab.once(learn)
    np.testing.assert_allclose([memory.F, memory.CR], [[F, 0.5], [CR, 0.5]], rtol=1e-6)
    np.testing.assert_array_equal(without_a_success.F, memory.F)
    assert memory.next == without_a_success.next == 1


def test_a_slot_whose_successes_had_no_crossover_stays_at_zero(lab):
    def chosen(draws):
        part, (pool, contest) = op.SuccessHistory(1, lehmer_CR=True), two_successes(lab, CR=[0] * 4)
        memory = part.learn(part.init(draws, pool), draws, pool, contest)
        return part.choose(part.learn(memory, draws, *two_successes(lab)), draws, pool)["CR"]

    assert not lab.once(chosen).any()


def test_an_infinite_gain_leaves_the_memory_finite(lab):
    def learn(draws):
        part, pool = op.SuccessHistory(1), lab.pool(LINE, [np.inf, 5, 5, 5], F=np.arange(1, 5) / 10)
        return part.learn(
            part.init(draws, pool), draws, pool, lab.contest(pool, LINE, [1, 3, 9, 9])
        )

    np.testing.assert_allclose(lab.once(learn).F, [0.05 / 0.3], rtol=1e-6)


def test_F_is_a_positive_cauchy_and_CR_a_clipped_normal(lab):
    part = op.SuccessHistory(3, CR=0.9)

    def chosen(draws):
        pool = lab.pool(LINE)
        return part.choose(part.init(draws, pool), draws, pool)

    settings = lab.repeat(chosen)
    F, CR = settings["F"].ravel(), settings["CR"].ravel()
    cauchy = scipy.stats.cauchy(0.5, 0.1)
    assert np.mean(F == 1) == pytest.approx(0.067, abs=0.006)
    inside = (cauchy.cdf(F[F < 1]) - cauchy.cdf(0)) / (cauchy.cdf(1) - cauchy.cdf(0))
    lab.assert_law(inside, scipy.stats.uniform())
    assert np.mean(CR == 1) == pytest.approx(0.1587, abs=0.008)
    lab.assert_law(CR[CR < 1], scipy.stats.truncnorm(-9, 1, 0.9, 0.1))


def test_pbest_draws_leader_donor_and_archive_as_published(lab):
    # With F = 1 and unit vectors as members, a mutant shows which rows it was made from.
    part, rows = op.CurrentToPBest(0.1), np.eye(6)

    def first_mutant(draws):
        pool = lab.pool(rows[:4], [3, 2, 1, 0], F=1.0)
        return part(draws, remembering(pool, part, Archive(jnp.asarray(rows[4:]), jnp.int32(1))))[0]

    expected = {}
    for leader in (2, 3):
        for a in (1, 2, 3):
            for b in {1, 2, 3, 4} - {a}:
                mutant = tuple(rows[leader] + rows[a] - rows[b])
                expected[mutant] = expected.get(mutant, 0) + 1
    lab.assert_shares(lab.repeat(first_mutant), expected)


def test_the_archive_takes_beaten_targets_and_overwrites_at_random(lab):
    part = op.CurrentToPBest(archive=0.75)

    def archived(draws):
        pool, contest = two_successes(lab)
        return part.learn(Archive(jnp.full((3, 1), 9.0), jnp.int32(2)), draws, pool, contest)

    archive = lab.repeat(archived)
    assert (archive.size == 3).all()
    lab.assert_shares(archive.x[..., 0], [(1, 9, 0), (9, 1, 0), (9, 9, 1)])


def test_inherited_values_change_a_tenth_of_the_time(lab):
    part = op.Inherited()

    def chosen(draws):
        pool = lab.pool(LINE)
        members = pool.members.replace(traits=part.traits(draws, 4))
        return part.choose(None, draws, pool.replace(members=members))

    settings = lab.repeat(chosen)
    new_F, new_CR = settings["F"] != 0.5, settings["CR"] != np.float32(0.9)
    shares = new_F.mean(), new_CR.mean(), (new_F & new_CR).mean()
    np.testing.assert_allclose(shares, [0.1, 0.1, 0.01], atol=0.006)
    lab.assert_law(settings["F"][new_F], scipy.stats.uniform(0.1, 0.9))
    lab.assert_law(settings["CR"][new_CR], scipy.stats.uniform())


def test_evolved_values_come_from_other_members(lab):
    def chosen(draws):
        pool, values = lab.pool(LINE), jnp.array([0.125, 0.25, 0.5, 0.75])
        members = pool.members.replace(traits={"F": values, "CR": values})
        return op.Evolved(0.0, 9.0).choose(None, draws, pool.replace(members=members))

    settings = lab.repeat(chosen)
    lab.assert_shares(settings["F"][:, 0], [0.25, 0.5, 0.75])
    assert 0 <= settings["CR"].min() < 0.01 < 0.99 < settings["CR"].max() <= 1


def test_cost_ratio(lab):
    def chosen(draws, costs):
        return jax.vmap(lambda one: op.CostRatio().choose(None, draws, lab.pool(LINE, one)))(costs)

    costs = np.array([[1, 2, 3, 10], [-10, -5, -4, -2], [9, 9, 10, np.inf]])
    assert lab.once(chosen, costs)["F"] == pytest.approx([0.9, 0.8, 0.4])


def test_switching_shares_follow_success_after_the_period(lab):
    part = op.Switching([op.Differential(), op.Differential("best")], period=1, floor=0.25)

    def learn(draws):
        pool, contest = two_successes(lab)
        pool.settings["strategy"] = jnp.array([0, 0, 1, 1])
        first = part.init(draws, pool)
        memory = part.learn(first, draws, pool, contest)
        chosen = part.choose(memory, draws, lab.pool(np.zeros((80, 1))))["strategy"]
        return part.shares(first), part.shares(memory), chosen

    before, after, chosen = lab.once(learn)
    np.testing.assert_allclose(before, [0.5, 0.5])
    np.testing.assert_allclose(after, [0.625, 0.375])  # the tie is a success
    assert chosen.sum() == 30


def test_eigenvector_crossover_at_zero_CR_steps_along_one_principal_axis(lab):
    part, space = op.Eigenvector(1.0), jaxde.Real(0, np.array([10, 1000]))
    x = np.array([[1, 1], [9, 9], [4, 6], [6, 4]]) * [1, 100]

    def step(draws):
        pool = lab.pool(x, CR=0.0, space=space).replace(made=4)
        memory, _ = part.revise(part.init(draws, pool), draws, pool)
        pool.settings.update(part.choose(memory, draws, pool))
        return part(draws, remembering(pool, part, memory), pool.x + jnp.array([[2, 0]]))[0] - x[0]

    lab.assert_shares(lab.repeat(step, 400).round(2), [(1, 100), (1, -100)])


def test_each_basis_learns_its_own_CR_and_share(lab):
    def learn(draws):
        part, (pool, contest) = BasisControl(rate=1.0, basis_rate=1.0), two_successes(lab)
        pool.settings["rotated"] = jnp.array([False, True, False, False])
        memory = part.learn(part.init(draws, pool), draws, pool, contest)
        return memory.CR, part.choose(memory, draws, lab.pool(np.zeros((20_000, 1))))["rotated"]

    CR, rotated = lab.once(learn)
    np.testing.assert_allclose(CR, [0.1, 0.5], rtol=1e-6)
    assert rotated.mean() == pytest.approx(0.08 + 0.84 * 1 / (1 + 1 / 3), abs=0.01)


def test_the_auxiliary_population_keeps_the_best_loser_of_each_target(lab):
    def learn(draws):
        pool = lab.pool(LINE, [4, 1, 6, 3])
        contest = lab.contest(pool, [[2], [5], [8], [9]], [2, 5, 8, 9])
        held = lab.pool([[0], [0], [7], [12]], [np.inf, np.inf, 7, 12])
        return op.Auxiliary().learn(held.members, draws, pool, contest)

    kept = lab.once(learn)
    assert kept.cost.tolist() == [np.inf, 5, 7, 9]
    assert kept.x[:, 0].tolist() == [0, 5, 7, 9]


def test_its_best_trade_places_with_worse_members_when_due(lab):
    held, members = [9, 5, 2, 7], [4, 1, 6, 3]

    @lab.jit
    def revise(generation):
        pool = lab.pool(np.c_[members], members, generation=generation)
        return op.Auxiliary(every=5).revise(lab.pool(np.c_[held], held).members, None, pool)

    for generation, expected in (10, [[9, 5, 6, 7], [4, 1, 2, 3]]), (11, [held, members]):
        after = jax.device_get(revise(generation))
        assert [one.cost.tolist() for one in after] == expected
        assert [one.x[:, 0].tolist() for one in after] == expected
