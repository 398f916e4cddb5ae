"""The unconstrained functions: their optima, and values worked from the printed formulas."""

import functools
import math
import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxde import problems

PAPER = problems.storn_price_1997()
# Where they can, the sizes are those of the paper and of WORKED, so that one program serves all.
SIZES = {
    problems.sphere: [3],
    problems.hyper_ellipsoid: [3],
    problems.rosenbrock: [3],
    problems.ridge: [3],
    problems.neumaier: [3],
    problems.step: [2],
    problems.ackley: [30],
    problems.griewank: [10],
    problems.rastrigin: [20],
    problems.salomon: [2],
    problems.whitley: [2],
    problems.katsuura: [10],
    problems.schwefel: [2],
    problems.rana: [3],
    problems.chebyshev: [9, 17],
    problems.hilbert: [4, 36],
    problems.lennard_jones: [6, 12, 15],
    problems.langerman: [5, 10],
    problems.shekel: [5, 10],
    problems.odd_square: [2, 20],
    problems.michalewicz: [5],
}
BOOKS = {f"{make.__name__} {size}": make(size) for make, sizes in SIZES.items() for size in sizes}
# Rows of the paper that differ only in their dimension are tried in the first.
FIRST = {(row.fun, row.optimum, row.target): row for row in reversed(PAPER.values())}
EXACT = BOOKS | {row.name: row for row in FIRST.values() if row.name != "f4"}
POINTS = 2001


@functools.cache
def compile_once(fun):
    return jax.jit(jax.vmap(fun))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_the_solution_attains_the_optimum_and_no_other_point_is_better(name, x64):
    problem = EXACT[name]
    low, high, solution = problem.space.low, problem.space.high, problem.solution
    rng = np.random.default_rng(0)
    shape = (POINTS // 2, len(solution))
    nearby = solution + 10 ** rng.uniform(-5, 0, (shape[0], 1)) * rng.standard_normal(shape)
    points = np.vstack([solution, nearby, rng.uniform(low, high, shape)])
    if problem.space.bounded:
        points = np.clip(points, low, high)
    costs = np.asarray(compile_once(problem.fun)(points))
    slack = min(1e-7, (problem.target - problem.optimum) / 2)
    assert costs[0] == pytest.approx(problem.optimum, abs=slack)
    assert costs[0] < problem.target
    assert costs.min() >= problem.optimum - slack


@pytest.mark.slow
def test_float32_stays_float32_when_float64_is_on(x64):
    for problem in {getattr(one.fun, "func", one.fun): one for one in EXACT.values()}.values():
        assert jax.eval_shape(problem.fun, problem.solution.astype("float32")).dtype == "float32"


def shubert(z):
    return sum(i * math.cos((i + 1) * z + i) for i in range(1, 6))


def rana(a, b):
    p, q = math.sqrt(abs(b + 1 - a)), math.sqrt(abs(b + 1 + a))
    return a * math.sin(p) * math.cos(q) + (b + 1) * math.cos(p) * math.sin(q)


WORKED = [
    (problems.sphere(3), [1, 2, 3], 14),
    (problems.hyper_ellipsoid(3), [1, 2, 3], 1 + 2 * 4 + 4 * 9),
    (problems.rosenbrock(3), [2, 3, 1], 101 + 6404),
    (problems.ridge(3), [1, 2, 3], 1 + 9 + 36),
    (problems.neumaier(3), [1, 2, 3], 5 - 8),
    (problems.step(2), [-0.5, 2.5], 13),
    (problems.ackley(30), [0.5] * 30, 20 + math.e - 20 * math.exp(-0.1) - math.exp(-1)),
    (problems.griewank(10), [0, math.pi * 2**0.5], 2 + math.pi**2 / 2000),
    (problems.rastrigin(20), [0.5, 1], 21.25),
    (problems.salomon(2), [0.3, 0.4], 2.05),
    (problems.whitley(2), [0, 2], sum(y * y / 4000 + 1 - math.cos(y) for y in (1, 401, 1601, 401))),
    (problems.katsuura(10), [0.5, 0.25], 1.5 * 2),
    (problems.schwefel(2), [math.pi**2 / 4, 0], -(math.pi**2) / 8),
    (problems.rana(3), [1, 5, -9], (rana(1, 5) + rana(5, -9) + rana(-9, 1)) / 3),
    (problems.chebyshev(9), [0] * 8 + [73], 289 * 72**2),
    (problems.chebyshev(9), [0] * 9, 2 * 72.66066688**2),
    (problems.hilbert(4), [0, 6, 0, 0], 2 + 2 + 0 + 1),
    (problems.lennard_jones(6), [0, 0, 0, 0, 2, 0], 2**-12 - 2**-5),
    (problems.lennard_jones(6), [0] * 6, math.inf),
    (problems.odd_square(2), [2, 1.3], -math.exp(-1 / math.pi) * (1 + 0.2 / 2.01)),
    (PAPER["f3"], [-6, -7, 0, 0, 0], 900),
    (PAPER["f6"], [0.21, 0.1, 0, 0], 0.15 * 0.15**2 + 10),
    (PAPER["f8"], [3, 2], 4),
    (PAPER["f8"], [5, 3], 200),
    (PAPER["f9k4"], [100] + [0] * 8, 61 * 99**2),
    (PAPER["f9k8"], [20_000] + [0] * 16, 101 * 19_999**2),
    (PAPER["f11 D30"], [1] * 30, 30 * 31 * 61 / 6),
    (PAPER["f17"], [-12], shubert(-12) + 400),
    (PAPER["f19 0.5"], [0, 0], shubert(0) ** 2 + 0.5 * (1.42513**2 + 0.80032**2)),
    (PAPER["f20"], [2, 1], (4 - 8.4 + 16 / 3) * 4 + 2),
    (PAPER["f21 D2"], [3, 11], math.pi / 2 * (10 + 0.25 * 11 + 6.25) + 100),
    (PAPER["f22 D5"], [1.5, 1.5, 1, 1, 3], math.pi / 5 * (10 + 0.25 * 11 + 0.25 + 4)),
    (PAPER["f23 D2"], [1.5, 1.25], 0.1 * (1 + 0.25 * 1.5 + 0.0625 * 2)),
    (PAPER["f24 D5"], [7, 1, 1, 1, 1], 3.6 + 1600),
    (PAPER["f26"], [2, 2], 4.2),
    (PAPER["f27"], [1, 2], 0.5 + 0.5 * (1 - math.cos(2)) + 4),
    (PAPER["f28 n2"], [1, 1], 101 - 4 + 0.16),
    (PAPER["f29"], [1, 0, 0, 0, 4], 3),
]


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "x", "cost"), WORKED, ids=[row[0].name for row in WORKED])
def test_worked_values(problem, x, cost, x64):
    points = np.zeros((POINTS, *problem.space.shape))
    points[0, : len(x)] = x
    assert np.asarray(compile_once(problem.fun)(points))[0] == pytest.approx(cost, rel=1e-9)


def test_foxholes_are_numbered_along_the_first_coordinate():
    holes = np.array([[-16.0, -32], [-32, -16]])
    costs = jax.jit(jax.vmap(problems.foxholes().fun))(holes)
    np.testing.assert_allclose(costs, [1 / (0.002 + 1 / 2), 1 / (0.002 + 1 / 6)], rtol=1e-4)


@pytest.mark.parametrize(("dimension", "published"), [(5, -4.687658), (10, -9.660152)])
def test_michalewicz_has_the_published_optima(dimension, published):
    assert problems.michalewicz(dimension).optimum == pytest.approx(published, abs=1e-6)


def test_michalewicz_finds_the_deepest_trough_of_every_term():
    y = np.linspace(1, 2.4, 20_001)
    on_grid = sum(np.min(-np.sin(y) * np.sin(j * y**2 / np.pi) ** 20) for j in range(1, 31))
    assert on_grid - 1e-3 < problems.michalewicz(30).optimum <= on_grid


@pytest.mark.slow
def test_seven_atoms_relax_to_the_stated_energy(x64):
    angles = 2 * np.pi * np.arange(5) / 5
    ring = 0.85 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(5)])
    start = np.vstack([ring, [0, 0, 0.5], [0, 0, -0.5]]).ravel()
    problem = problems.lennard_jones(21)
    relaxed = scipy.optimize.minimize(jax.jit(jax.value_and_grad(problem.fun)), start, jac=True)
    assert relaxed.fun == pytest.approx(problem.optimum, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "variance"), [(problems.quartic(30), 30), (PAPER["f4"], 30 / 12)]
)
def test_quartics_have_noise_in_every_term(problem, variance):
    keys = jax.random.split(jax.random.key(0), 20_000)
    costs = np.asarray(jax.jit(jax.vmap(problem.fun, (None, 0)))(np.full(30, 0.5), keys))
    assert problem.fun.noisy
    assert costs.mean() == pytest.approx(problem.optimum + 465 / 16, abs=0.15)
    assert costs.var() == pytest.approx(variance, rel=0.05)


def test_float32_resolves_small_costs_near_the_optimum():
    x = np.full(10, 1e-5, "float32")
    assert jax.jit(problems.rastrigin(10).fun)(x) == pytest.approx(1.98392e-7, rel=1e-4)
    assert jax.jit(problems.ackley(10).fun)(x / 100) == pytest.approx(4e-7, rel=1e-4)


def test_the_paper_has_48_unbounded_rows_with_its_targets():
    assert len(PAPER) == 48
    assert not any(problem.space.bounded for problem in PAPER.values())
    targets = {"f1": 1e-6, "f4": 15, "f5": 0.998005, "f12 D10": 1.05, "f16": 7.000007, "f29": 1e-6}
    assert {name: PAPER[name].target for name in targets} == pytest.approx(targets, rel=1e-12)


def test_equal_arguments_give_the_same_function():
    assert all(PAPER[name].fun is row.fun for name, row in problems.storn_price_1997().items())
    assert all(make(sizes[0]).fun is make(sizes[0]).fun for make, sizes in SIZES.items())


def test_problems_can_be_pickled():
    for problem in [*EXACT.values(), problems.shifted(problems.schwefel(2))]:
        assert pickle.loads(pickle.dumps(problem)).name == problem.name
    assert pickle.loads(pickle.dumps(problems.sphere(2))).fun is problems.sphere(2).fun


def test_only_bounds_that_hold_the_solution_confine_the_search():
    assert [name for name, one in BOOKS.items() if not one.space.bounded] == ["chebyshev 17"]


def test_an_unknown_optimum_is_none():
    for problem in [problems.shekel(3), problems.lennard_jones(63), problems.keane_bump(7)]:
        assert (problem.optimum, problem.target, problem.solution) == (None, None, None)


@pytest.mark.parametrize(
    ("make", "dimension", "remedy"),
    [
        (problems.sphere, 0, "at least 1"),
        (problems.sphere, 2.5, "an integer"),
        (problems.sphere, True, "an integer"),
        (problems.rosenbrock, 1, "at least 2"),
        (problems.chebyshev, 8, "odd"),
        (problems.hilbert, 8, "a square"),
        (problems.lennard_jones, 7, "3 times"),
        (problems.shekel, 11, "at most 10"),
        (problems.odd_square, 21, "at most 20"),
    ],
)
def test_a_dimension_the_function_lacks_is_refused(make, dimension, remedy):
    error = TypeError if remedy == "an integer" else ValueError
    with pytest.raises(error, match=f"dimension must be.*{remedy}.*got {dimension}"):
        make(dimension)
