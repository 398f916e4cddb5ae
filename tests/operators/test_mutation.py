import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde import operators
from jaxde.operators.mutation import FEOKTISTOV, parse_strategy

# Unit vectors, so that a mutant shows the weight of each member.
X = np.eye(7)
x1, x2, x3, x4, x5, x, b = X
x0 = x5  # no formula below has both
COSTS = [50, 30, 40, 20, 10, 35, 0]
F = 0.6


def fixed(draws, pool, wanted, taken):
    """Donor k is x_k."""
    return [jnp.array([(int(name[1:]) - 1) % 5]) for name in wanted]


# Section 3.3 of Feoktistov (2006). By cost, the order is b, x5, x4, x2, x, x3, x1.
NAMED = {
    "Rand1": x1 + F * (x1 - x),
    "Rand2": x1 + F * (x1 - x2),
    "Rand3": x3 + F * (x1 - x2),
    "Rand4": x2 + F / 2 * (x2 - x1 + x4 - x3),
    "Rand5": x5 + F / 2 * (x2 - x1 + x4 - x3),
    "Rand1/Dir1": x + F * (x - x1),
    "Rand2/Dir1": x2 + F * (x2 - x1),
    "Rand3/Dir2": x2 + F / 2 * (2 * x2 - x3 - x1),
    "Rand3/Dir3": x2 + F * (x2 - (x3 + x1) / 2 + (x3 - x1) / 4),
    "Rand4/Dir2": x2 + F / 2 * (x2 - x1 + x4 - x3),
    "Rand4/Dir3": x4 + F * (x4 - (x1 + x2 + x3) / 3),
    "Rand5/Dir4": x5 + F * (x5 - (x1 + x2 + x3 + x4) / 4),
    "Rand1/Best": b + F * (x1 - x),
    "Rand2/Best": b + F * (x2 - x1),
    "Rand3/Best": b + F / 2 * (x1 - x + x3 - x2),
    "Rand4/Best": b + F / 2 * (x1 - x2 + x3 - x4),
    "Rand0/Best/Dir1": b + F * (b - x),
    "Rand1/Best/Dir1": b + F * ((b + x1) / 2 - x),
    "Rand1/Best/Dir2": b + F * (b - (x1 + x) / 2),
    "Rand2/Best/Dir1": b + F / 2 * (b - x + x1 - x2),
    "Rand2/Best/Dir3": b + F * (b - (x + x1 + x2) / 3),
    "Rand3/Best/Dir4": b + F * (b - (x + x1 + x2 + x3) / 4),
    "Rand4/Best/Dir4": b + F * (b - (x1 + x2 + x3 + x4) / 4),
    "Rand4/Best/Dir5": b + F * (b - (x + x1 + x2 + x3 + x4) / 5),
}
CLASSIC = {
    "rand/1/bin": x0 + F * (x1 - x2),
    "rand/2/exp": x0 + F * (x1 - x2 + x3 - x4),
    "best/1/bin": b + F * (x1 - x2),
    "best/2/none": b + F * (x1 - x2 + x3 - x4),
    "current/1/bin": x + F * (x1 - x2),
    "target/1/bin": x + F * (x1 - x2),
    "current-to-best/1/bin": x + F * (b - x) + F * (x1 - x2),
    "target-to-best/2/bin": x + F * (b - x) + F * (x1 - x2 + x3 - x4),
    "rand-to-best/1/bin": x0 + F * (b - x0) + F * (x1 - x2),
}


def test_all_24_names_are_there_and_tell_the_number_of_donors():
    assert list(FEOKTISTOV) == list(NAMED)
    assert [parse_strategy(name)[0].donors for name in NAMED] == [int(name[4]) for name in NAMED]


@pytest.mark.parametrize(
    ("name", "crossover"),
    [
        ("rand/1/bin", operators.binomial),
        ("best/2/exp", operators.exponential),
        ("rand/1/none", operators.no_crossover),
        ("rand/1/either-or", operators.no_crossover),
        ("Rand3/Dir2", operators.binomial),
        ("Rand3/Dir2/exp", operators.exponential),
    ],
)
def test_a_name_gives_its_crossover(name, crossover):
    assert parse_strategy(name)[1] is crossover


SHIFT = ((x4 - x2) + (x3 - x1)) / 4
FORMS = {
    "greedy": (
        operators.Differential("rand", to_best=True, K=0.25),
        0.25 * b + 0.75 * x0 + F * (x1 - x2),
    ),
    "line": (operators.line(0.3), x0 + 0.3 * (x1 - x0)),
    "K-F": (operators.k_f(-1.5), x0 - 1.5 * (x1 + x2 - 2 * x0) + F * (x1 - x2)),
    "RAND": (operators.barycentric(1, 2), x0 + F * (x1 - (x2 + x3) / 2)),
    "RAND/BEST": (operators.barycentric(2, 1, best=True), b + F * ((x1 + x2) / 2 - x3)),
    "RAND/DIR": (
        operators.barycentric(2, 2, directed=True),
        (x4 + x2) / 2 + F * ((x4 + x2) / 2 - (x3 + x1) / 2 + SHIFT),
    ),
    "RAND/BEST/DIR": (
        operators.barycentric(2, 2, best=True, directed=True),
        b + F * ((x4 + x2) / 2 - (x3 + x1) / 2 + SHIFT),
    ),
    "simplex-like": (
        operators.barycentric(3, 1, directed=True, shift=0),
        (1 + F) * (x2 + x3 + x4) / 3 - F * x1,
    ),
    "the target loses the sort": (
        operators.WeightedSum({"target": 1}, {"target": 1, "r2": -1}, sort=[("target", "r2")]),
        x2 + F * (x2 - x),
    ),
}
FORMS |= {name: (parse_strategy(name)[0], mutant) for name, mutant in (NAMED | CLASSIC).items()}


@pytest.fixture(scope="module")
def mutants(lab):
    def mutate(draws):
        pool = lab.pool(X, COSTS, F=F, window=[5])
        return {name: one.replace(indices=fixed)(draws, pool).x for name, (one, _) in FORMS.items()}

    return lab.once(mutate)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_each_form_and_each_name_gives_its_formula(mutants, name):
    np.testing.assert_allclose(mutants[name][0], FORMS[name][1], atol=1e-6)


def test_a_weighted_sum_draws_distinct_donors(lab):
    made = lab.call(parse_strategy("Rand3")[0], np.eye(4), window=[0]).x[:, 0]
    lab.assert_shares(made, [(0, *order) for order in itertools.permutations([1, 0.5, -0.5])])


def test_the_pull_can_go_to_any_of_the_n_best(lab):
    mutation = operators.Differential("target", 0, to_best=True, K=1, among=2)
    lab.assert_shares(lab.call(mutation, X, costs=COSTS).x[:, 0].argmax(axis=1), [4, 6])


def test_intermediate_recombination_fills_the_box_between_two_donors(lab):
    mutation = operators.line(operators.Jitter("uniform", 0.5, 1))
    made = lab.call(mutation, [[9, 9], [0, 0], [1, 1]], window=[0]).x[:, 0]
    lab.assert_law(made, stats.uniform())
    assert abs(np.corrcoef(made.T)[0, 1]) < 0.05


def test_either_or_mutates_with_probability_pf_and_else_recombines(lab):
    made = lab.call(operators.either_or(PF=0.25), np.eye(4), window=[0]).x[:, 0]
    # K = (F + 1)/2 = 0.75, so the base of a recombination has the weight 1 - 2 K.
    lab.assert_shares(np.sort(made), {(-0.5, 0, 0.5, 1): 1, (-0.5, 0, 0.75, 0.75): 3})


def test_the_swarm_like_form_lands_on_a_stretch_past_the_best(lab):
    def swarm(draws, pool):
        pool.settings["F"] = draws.uniform(pool.count, 0, 0.8)
        return parse_strategy("Rand0/Best/Dir1")[0](draws, pool).x

    made = lab.call(swarm, [[3, 3], [2, 1]])[:, 1]
    lab.assert_law(made[:, 0], stats.uniform(3, 0.8))
    np.testing.assert_allclose(made[:, 1] - 3, 2 * (made[:, 0] - 3), atol=1e-5)


def test_the_free_search_like_form_lands_in_a_box_round_another_member(lab):
    noise = operators.Jitter("uniform", 0, 0.2)
    mutation = operators.Perturbed(operators.Differential("rand", 0), noise)
    lab.assert_law(lab.call(mutation, [[0, 0], [5, 5]]).x[:, 0], stats.uniform(4, 2))


def test_noise_is_added_to_any_mutation_in_widths_of_the_range(lab):
    mutation = operators.Perturbed(
        lambda _, pool: pool.targets, operators.Jitter("normal", 0, 0.01)
    )
    lab.assert_law(lab.call(mutation, [[3, 3]]).x, stats.norm(3, 0.1))


def for_any_order_of_donors(lab, mutation, costs, expected):
    """Each row of `costs` and of `expected` is a case, with a number for each of three donors."""

    def one(draws, case):
        return mutation(draws, lab.pool(np.eye(4), case, window=[0])).x[0]

    cases = np.insert(np.array(costs, float), 0, 7, axis=1)
    made = lab.repeat(lambda draws: jax.vmap(lambda case: one(draws, case))(cases), times=50)
    np.testing.assert_allclose(made, [np.insert(expected, 0, 0, axis=1)] * 50, atol=1e-6)


def test_trigonometric_mutation(lab):
    costs = [[1, -3, 4], [0, 0, 0], [1, 2, np.inf]]
    shares = np.array([[1 / 8, 3 / 8, 1 / 2], [1 / 3] * 3, [1 / 3] * 3])
    # Multiplied out, a donor's weight is 1/3 + (pb - pa) + (pc - pa) = 4/3 - 3 pa.
    for_any_order_of_donors(lab, operators.Trigonometric(), costs, 4 / 3 - 3 * shares)


def test_directed_mutation(lab):
    costs = [[2, 1, 4], [-2, -4, 4], [1, 2, np.inf]]
    weights = [[-0.5, 2.25, -0.75], [-0.5, 2.5, -1], [2.5, -0.5, -1]]
    for_any_order_of_donors(lab, operators.Directed(), costs, weights)


def test_rank_based_steps(lab):
    members = np.repeat([[4], [2], [5], [8]], 20, axis=1)

    def mutate(draws, generation):
        pool = lab.pool(members, members[:, 0], generation=generation, generations=4)
        return operators.rank_based(draws, pool)

    x = lab.repeat(lambda draws: jax.vmap(lambda g: mutate(draws, g))(np.array([1, 2])), 1000)
    np.testing.assert_allclose(x[:, 0, :, 0].mean(axis=0), [3, 3, 4.5, 6.5], atol=0.08)
    steps = x[:, 1] - members[None]
    chance = np.array([2, 1, 3, 4]) / 4
    np.testing.assert_allclose((steps != 0).mean((0, 2)), chance + (1 - chance) / 20, atol=0.015)
    extremes = steps[:, 3].min(), steps[:, 3].max()
    np.testing.assert_allclose(extremes, np.array([-8, 2]) * np.exp(-1), rtol=0.01)


def test_either_chooses_for_each_candidate_and_keeps_its_base(lab):
    def constant(value):
        return lambda _, pool: operators.Mutants(pool.x + value, pool.x - value)

    made = lab.call(operators.Either(constant(1), constant(2), 0.2), np.zeros((2, 3)))
    assert (made.base == -made.x).all() and (made.x == made.x[..., :1]).all()
    lab.assert_shares(made.x[..., 0], {(1, 1): 1, (1, 2): 4, (2, 1): 4, (2, 2): 16})
