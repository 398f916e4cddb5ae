import jax
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import Choice, Integer, Real, operators
from jaxde._space import as_space

LOW, HIGH = np.array([-1.0, 10, 0]), np.array([1.0, 30, 8])
SPACE = Real(LOW, HIGH)


def unit_points(lab, start, rows, times=500, space=SPACE):
    x = lab.repeat(lambda draws: start(draws, lab.context(space), rows), times)
    return (x - LOW[None, None]) / (HIGH - LOW)[None, None]


def test_uniform_fills_the_starting_range_of_an_unbounded_space(lab):
    points = unit_points(lab, operators.uniform, 16, space=Real(LOW, HIGH, bounded=False))
    lab.assert_law(points, stats.uniform())
    assert np.abs(np.corrcoef(points.reshape(-1, 3).T) - np.eye(3)).max() < 0.05


def test_a_latin_hypercube_has_one_point_in_each_slice(lab):
    slices, within = np.divmod(5 * unit_points(lab, operators.latin_hypercube, 5), 1)
    assert (np.sort(slices, axis=1) == np.arange(5)[None, :, None]).all()
    lab.assert_law(within, stats.uniform())
    lab.assert_shares(slices[:, 0, :2], list(np.ndindex(5, 5)))


@pytest.mark.parametrize(("start", "rows"), [(operators.halton, 60), (operators.sobol, 60)])
def test_sequences_are_more_even_than_chance_and_differ_by_trial(lab, start, rows):
    points = unit_points(lab, start, rows)
    by_chance = (1.5**3 - (4 / 3) ** 3) / rows  # the mean wrap-around discrepancy
    assert max(stats.qmc.discrepancy(one, method="WD") for one in points[:5]) < by_chance / 4
    lab.assert_law(points[:, 0], stats.uniform())


def test_gaussian_is_centered_on_the_range_and_unconfined_without_bounds(lab):
    space = Real(LOW, HIGH, bounded=False)
    points = unit_points(lab, operators.Gaussian(spread=0.5), 16, space=space)
    lab.assert_law(points, stats.norm(0.5, 0.5))


def test_a_cloud_round_a_point_is_mirrored_at_a_bound(lab):
    points = unit_points(lab, operators.Gaussian([-1.0, 14, 8], spread=0.02), 16)
    lab.assert_law(points[..., 0], stats.halfnorm(0, 0.02))
    lab.assert_law(points[..., 1], stats.norm(0.2, 0.02))
    lab.assert_law(1 - points[..., 2], stats.halfnorm(0, 0.02))


def test_given_points_come_first_and_the_rest_are_drawn(lab):
    given = operators.Given([[0.0, 10, 2], [1.0, 20, 8]], rest=operators.Gaussian(spread=0.01))
    points = unit_points(lab, given, 5)
    assert (points[:, :2] == np.array([[[0.5, 0, 0.25], [1, 0.5, 1]]])).all()
    lab.assert_law(points[:, 2:], stats.norm(0.5, 0.01))


def test_a_restart_does_not_go_back_to_the_given_points(lab):
    given = operators.Given(np.full((4, 2), 0.5))
    x = lab.repeat(lambda draws: given(draws, lab.context(Real(0, 1, 2), restarts=1), 4), 500)
    lab.assert_law(x, stats.uniform())


def test_given_points_have_the_structure_of_the_space():
    space = {"a": Real(1e-3, 1, log=True), "n": Integer(2, 9), "w": Choice([0.5, 7.0])}
    points = {"a": np.array([0.01, 0.1, 1, 0.5]), "n": np.arange(6, 10), "w": np.full(4, 7.0)}
    algorithm = jaxde.DE(population_size=4, start=operators.Given(points))
    asked = jax.jit(lambda: algorithm.ask(algorithm.init(0, space))[0])()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), asked, points)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (operators.Gaussian([0.0, 5]), "center must lie in the space"),
        (operators.Gaussian([0.0]), "center must be one point"),
        (operators.Given([[0.0, 0], [0, 5]]), r"rows \[1\] do not"),
        (operators.Given([0.0, 0]), "members on the first axis"),
        (operators.Given([[0.0, 0]], rest=operators.Gaussian([0.0, 5])), "center must lie"),
    ],
)
def test_points_that_are_not_in_the_space_are_refused(start, message):
    with pytest.raises(ValueError, match=message):
        start.check(as_space(Real(0, 1, 2)))


def test_more_points_than_members_are_refused():
    algorithm = jaxde.DE(population_size=4, start=operators.Given(np.zeros((5, 2))))
    with pytest.raises(ValueError, match="population_size=5"):
        jax.eval_shape(lambda: algorithm.init(0, Real(0, 1, 2)))


def walked(lab, start, space, rows=500):
    return lab.repeat(lambda draws: start(draws, lab.context(space), rows), 2).reshape(2 * rows, -1)


@pytest.mark.slow
def test_one_step_of_hit_and_run_is_uniform_on_the_part_of_the_line_in_region_and_range(lab):
    start = operators.HitAndRun(lambda x: x[0] - 3, np.array([2.9, 7]), steps=1)
    x = walked(lab, start, Real([1, 7], [1000, 7]))
    lab.assert_law(x[:, 0], stats.uniform(1, 2))
    assert (x[:, 1] == 7).all()


@pytest.mark.slow
def test_hit_and_run_fills_a_simplex_that_uniform_points_would_miss(lab):
    space = {"a": Real(0, 10, shape=3), "b": Real(0, 10)}  # the region is 4e-6 of it
    inside = {"a": np.full(3, 0.01), "b": 0.01}
    x = walked(lab, operators.HitAndRun(lambda p: p["a"].sum() + p["b"] - 1, inside), space)
    assert (x >= 0).all() and (x.sum(axis=1) <= 1 + 1e-6).all()
    lab.assert_law(x[:, 3], stats.beta(1, 4))
    lab.assert_law(x.sum(axis=1), stats.beta(4, 1))


@pytest.mark.parametrize(
    ("inequality", "inside", "error", "words"),
    [
        (lambda x: x - 0.5, [0.5, 0.1], ValueError, "every inequality negative"),
        (lambda x: x * np.nan, [0.5, 0.1], ValueError, "one is nan"),
        (lambda x: x - 3, [2.0, 0.1], ValueError, "inside must lie in the space"),
        (lambda x: x < 3, [0.5, 0.1], TypeError, "must return numbers"),
        (lambda x: jaxde.Outcome(-1.0, x - 3), [0.5, 0.1], TypeError, "must return numbers"),
    ],
)
def test_hit_and_run_refuses_what_gives_it_no_room(inequality, inside, error, words):
    with pytest.raises(error, match=words):
        jaxde.DE(start=operators.HitAndRun(inequality, inside)).init(0, [(0, 1)] * 2)
