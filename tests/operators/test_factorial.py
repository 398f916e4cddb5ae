import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zielinski_adaptive
from scipy import stats
from tables import Row, measure

import jaxde
from jaxde import MOPSO, PSO
from jaxde.operators import Dominance, Factorial, NondominatedSorting, SwarmFactorial
from jaxde.operators.control import Experiment, move_levels, significant_effects


def by_regression(responses, factors, alpha):
    """The significant signs, by t-tests on the saturated linear model."""
    levels = np.tile([*itertools.product((-1, 1), repeat=factors)], (len(responses), 1))
    terms = [t for n in range(factors + 1) for t in itertools.combinations(range(factors), n)]
    design = np.stack([levels[:, list(term)].prod(axis=1) for term in terms], axis=1)
    slopes, (squares,), *_ = np.linalg.lstsq(design, responses.ravel(), rcond=None)
    freedom = len(design) - len(terms)
    errors = np.sqrt(squares / freedom * np.diag(np.linalg.inv(design.T @ design)))
    signs = np.sign(slopes) * (2 * stats.t.sf(np.abs(slopes / errors), freedom) < alpha)
    return signs[[1 <= len(term) <= 2 for term in terms]]


@pytest.mark.slow
@pytest.mark.parametrize("factors", [2, 3])
def test_the_analysis_of_variance_agrees_with_regression(factors):
    rng = np.random.default_rng(0)
    responses = rng.random((200, 10, 2**factors)) + 0.5 * rng.random((200, 1, 2**factors))
    replicates = rng.integers(2, 11, 200)
    found = jax.jit(jax.vmap(lambda y, n: significant_effects(y, n, 0.05)))(responses, replicates)
    wanted = [
        by_regression(y[:n], factors, 0.05) for y, n in zip(responses, replicates, strict=True)
    ]
    np.testing.assert_array_equal(found, wanted)
    assert 0.1 < np.abs(wanted).mean() < 0.9


def test_levels_move_and_keep_apart_inside_their_range():
    levels = np.array([[0.5, 0.9], [0.5, 0.9], [0.5, 0.9], [0.9, 1.0], [0.05, 0.1]])
    new = jax.jit(move_levels)(levels, np.array([1, -1, 0, 1, -1]), np.ones(5))
    wanted = [[0.6, 0.95], [0.45, 0.8], [0.5, 0.9], [0.95, 1.0], [0.05, 0.1]]
    np.testing.assert_allclose(new, wanted, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "good", "bad"),
    [
        (jaxde.DE(population_size=64, control=Factorial()), "CR", "F"),
        (PSO(population_size=64, control=SwarmFactorial()), "c2", "w"),
    ],
)
def test_levels_go_the_way_of_the_gains(algorithm, good, bad):
    def generation(state, noise):
        _, state = algorithm.ask(state)
        used = state.pending.notes
        gains = 3 + used[good] - used[bad] + noise
        before = jnp.where(state.asks == 0, 0, state.search.members.cost)
        return algorithm.tell(state, before - gains), used

    @jax.jit
    def run(noise):
        return jax.lax.scan(generation, algorithm.init(0, jaxde.Real(0, 1), outcome=0.0), noise)[1]

    noise = 0.1 * np.random.default_rng(0).random((7, 64))
    used = jax.device_get(run(noise))
    assert len(set(np.bincount(used["group"][1]))) == 1
    assert used[good][-1].min() - used[good][0].min() == pytest.approx(0.2, abs=1e-5)
    assert used[bad][-1].max() - used[bad][0].max() == pytest.approx(-0.2, abs=1e-5)


def first_replicate(algorithm, members, candidates):
    """The groups' responses and each candidate's group, once these outcomes have been told."""

    def run():
        state = algorithm.init(0, jaxde.Real(0, 1), outcome=jax.tree.map(lambda a: a[0], members))
        state = algorithm.ask(algorithm.tell(algorithm.ask(state)[1], members))[1]
        (memory,) = algorithm.tell(state, candidates).search.memories(Experiment)
        return memory.responses[0], state.pending.notes["group"]

    return jax.device_get(jax.jit(run)())


@pytest.mark.slow
def test_a_member_that_turns_feasible_gains_as_much_as_its_group():
    # In turn: a lower cost, a lower violation, a first feasible point, and a failure.
    members = jaxde.Outcome(np.full(32, 100.0), np.tile([0.0, 9, 9, 0], 8))
    cost = np.tile([99.0, 100, 0, 101], 8) - np.tile([1, 0, 0, 0], 8) * np.arange(32)
    candidates = jaxde.Outcome(cost, np.tile([0.0, 6, 0, 0], 8))
    algorithm = zielinski_adaptive.controlled(Factorial()).replace(population_size=32)
    responses, group = first_replicate(algorithm, members, candidates)
    kind = np.arange(32) % 4
    for k, response in enumerate(responses):
        gains = np.where(kind == 0, 100 - cost, 3)[(group == k) & (kind < 2)]
        share = (kind < 3)[group == k].mean()
        assert response == pytest.approx(share * gains.sum() / max(len(gains), 1))


@pytest.mark.slow
def test_with_several_objectives_a_candidate_scores_against_its_target():
    # Better, incomparable, equal, worse, infeasible, failed, first feasible, less infeasible.
    costs = np.array([[0, 1], [0, 2], [1, 1], [1, 2], [0, 0], [np.nan, 0], [5, 5], [5, 5]])
    members = jaxde.Outcome(np.ones((8, 2)), np.array([0.0, 0, 0, 0, 0, 0, 2, 2]))
    candidates = jaxde.Outcome(costs, np.array([0.0, 0, 0, 0, 1, 0, 0, 1]))
    algorithm = jaxde.GDE3(population_size=8, control=Factorial())
    responses, group = first_replicate(algorithm, members, candidates)
    np.testing.assert_array_equal(2 * responses, np.bincount(group, [2, 1, 1, 0, 0, 0, 2, 2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        MOPSO(population_size=8, archive=4, control=SwarmFactorial()),
        PSO(population_size=8, selection=Dominance(), control=SwarmFactorial()),
    ],
    ids=["archive", "members"],
)
def test_with_several_objectives_a_particle_scores_against_the_front(algorithm):
    members = np.array([[1.0, 3], [3, 1], *[[5, 5]] * 6])
    candidates = np.array([[2.0, 0], [2, 2], [0, 3], [4, 4], [1, 3], [5, 5], [6, 0], [6, 6]])
    responses, group = first_replicate(algorithm, members, candidates)
    np.testing.assert_array_equal(responses[group], [2, 0, 2, 1, 1, 0, 0, 0])


@pytest.mark.slow
@pytest.mark.heavy
def test_under_pareto_the_levels_move_and_the_front_is_reached():
    problem = jaxde.problems.zdt(1)
    algorithm = jaxde.DE(population_size=100, selection=NondominatedSorting(), control=Factorial())
    runs = [
        jaxde.pareto(problem.fun, problem.space, key=key, algorithm=algorithm, max_generations=500)
        for key in range(3)
    ]
    levels = np.array([run.state.search.memories(Experiment)[0].levels for run in runs])
    f1, f2 = np.concatenate([run.fun for run in runs]).T
    assert np.median(levels[:, 1, 0]) > 0.5  # the low CR, from 0.2
    assert np.median(f2 - (1 - np.sqrt(f1))) < 0.05


@pytest.mark.slow
def test_zielinskis_count_for_g08():
    (_, count), *_ = zielinski_adaptive.PUBLISHED[8]
    algorithm = zielinski_adaptive.controlled(Factorial())
    measured = measure(Row("g08", jaxde.problems.cec2006(8), algorithm, count, 200))
    assert measured.success > 0.95 and measured.within(0.15)


def test_bad_levels_are_refused():
    with pytest.raises(ValueError, match=r"w must be in \[0, 1\]"):
        SwarmFactorial(w=(0.5, 1.5))
    with pytest.raises(ValueError, match="low level below"):
        Factorial(F=(0.9, 0.5))
