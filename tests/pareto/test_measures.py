"""The measures of fronts and the problems, against pymoo, moocore and worked cases."""

import pytest

pytest.importorskip("moocore")
pytest.importorskip("pymoo")

import sys
import types

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from pymoo.indicators.gd import GD
from pymoo.indicators.igd import IGD
from pymoo.indicators.spacing import SpacingIndicator
from pymoo.problems import get_problem
from scipy.spatial.distance import cdist

from jaxde import problems, stats

LINE = np.linspace([0.0, 4.0], [4.0, 0.0], 5)


def measures(points, front):
    return {
        "hypervolume": stats.hypervolume(points, np.full(front.shape[1], 3.0)),
        "gd": stats.gd(points, front),
        "igd": stats.igd(points, front),
        "maximum_error": stats.maximum_error(points, front),
        "error_ratio": stats.error_ratio(points, front, 0.5),
        "coverage": stats.coverage(points, front),
        "spacing": stats.spacing(points),
        "front_spread": stats.front_spread(points, front),
        "maximum_spread": stats.maximum_spread(points, front),
    }


@pytest.mark.parametrize("objectives", [2, 3, 4])
@pytest.mark.parametrize("ties", [False, True])
def test_measures_agree_with_pymoo_and_moocore(objectives, ties):
    rng = np.random.default_rng(objectives)
    for _ in range(10):
        points, front = (4 * rng.random((rows, objectives)) for rows in (15, 25))
        if ties:
            points, front = np.floor(points), np.floor(front)
        errors = np.array([GD(front)(point[None]) for point in points])
        covered = [
            any(moocore.epsilon_additive(a[None], ref=b[None]) <= 0 for a in points) for b in front
        ]
        expected = {
            "hypervolume": moocore.hypervolume(points, ref=np.full(objectives, 3.0)),
            "gd": GD(front)(points),
            "igd": IGD(front)(points),
            "maximum_error": errors.max(),
            "error_ratio": np.mean(errors > 0.5),
            "coverage": np.mean(covered),
            "spacing": SpacingIndicator()(points),
        }
        found = measures(points, front)
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-12)


def test_spreads_of_worked_cases():
    assert stats.front_spread(LINE, LINE) == 0 and stats.maximum_spread(LINE, LINE) == 1
    points = LINE[[0, 1, 3]]  # gaps 2, 2 and 4, and 2 short of one end
    assert stats.front_spread(points, LINE) == pytest.approx((2 + 8 / 3) / (2 + 8))
    assert stats.maximum_spread([[0, 4], [2, 0]], LINE) == pytest.approx(np.sqrt((0.25 + 1) / 2))


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3])
def test_masks_trials_and_jit_give_the_figures_of_the_plain_rows(objectives):
    rng = np.random.default_rng(0)
    costs, front = 4 * rng.random((3, 12, objectives)), 4 * rng.random((9, objectives))
    costs[:, 0, 1], costs[:, 1] = np.nan, np.inf
    mask = rng.random((3, 12)) < 0.7
    mask[2] = False

    def masked(costs, mask):
        return measures(types.SimpleNamespace(fun=costs, mask=mask), front)

    plain = [measures(one[2:][kept[2:]], front) for one, kept in zip(costs, mask, strict=True)]
    for found in masked(costs, mask), jax.jit(masked)(costs, mask):
        for name, values in found.items():
            np.testing.assert_allclose(values, [one[name] for one in plain], 1e-5, err_msg=name)


def test_no_point_and_one_point():
    none, one = measures(np.empty((0, 2)), LINE), measures(LINE[2:3], LINE)
    assert list(none.values()) == [0, np.inf, np.inf, np.inf, 1, 0, 0, np.inf, 0]
    assert (one["hypervolume"], one["spacing"], one["front_spread"]) == (1, 0, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stats.igd([1.0, 2.0], LINE), "points must have rows"),
        (lambda: stats.igd(LINE, np.ones((4, 3))), "front has 3 objectives"),
        (lambda: stats.igd(LINE, [[0, np.nan]]), "front must be finite"),
        (lambda: stats.igd(LINE, problems.zdt(1).front), "Call it first"),
        (lambda: stats.hypervolume(LINE, [1, np.inf]), "reference must be finite"),
        (lambda: stats.hypervolume(LINE, 1), "reference must be one cost for each"),
        (lambda: stats.hypervolume(LINE, [1, 1, 1]), "reference has 3 objectives"),
        (lambda: stats.error_ratio(LINE, LINE, -1), "within must be"),
        (lambda: stats.coverage(np.ones((2, 4, 2)), np.ones((3, 4, 2))), "the same trials"),
        (lambda: problems.zdt(5), "1, 2, 3, 4 or 6"),
        (lambda: problems.dtlz(2, 4, dimension=3), "dimension must be"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_moocore_is_needed_only_beyond_two_objectives(monkeypatch):
    monkeypatch.setitem(sys.modules, "moocore", None)
    assert stats.hypervolume(LINE, [4, 4]) == 6
    with pytest.raises(ImportError, match="pip install moocore"):
        stats.hypervolume([[0, 0, 0]], [1, 1, 1])


PEERS = [(problems.zdt(n), get_problem(f"zdt{n}")) for n in (1, 2, 3, 4, 6)] + [
    (problems.dtlz(1), get_problem("dtlz1", n_var=7)),
    (problems.dtlz(2), get_problem("dtlz2", n_var=12)),
    (problems.dtlz(2, 5), get_problem("dtlz2", n_var=14, n_obj=5)),
]


@pytest.mark.parametrize(("own", "peer"), PEERS, ids=[own.name for own, _ in PEERS])
def test_problems_agree_with_pymoo(own, peer, x64):
    np.testing.assert_array_equal(np.broadcast_to(own.space.low, peer.n_var), peer.xl)
    np.testing.assert_array_equal(np.broadcast_to(own.space.high, peer.n_var), peer.xu)
    x = np.random.default_rng(0).uniform(peer.xl, peer.xu, (20, peer.n_var))
    np.testing.assert_allclose(jax.jit(jax.vmap(own.fun))(x), peer.evaluate(x), 1e-10)
    front = own.front()
    assert 700 < len(front) <= 1000 and moocore.is_nondominated(front).all()
    if peer.n_obj == 2:
        distances = cdist(front, peer.pareto_front(2000))
        assert max(distances.min(axis=0).mean(), distances.min(axis=1).mean()) < 2e-3
    elif own.name == "DTLZ1":
        np.testing.assert_allclose(front.sum(axis=1), 0.5)
    else:
        np.testing.assert_allclose(np.linalg.norm(front, axis=1), 1)


def test_the_inner_circle_dominates_what_is_inside_it():
    fun = problems.two_circles().fun
    np.testing.assert_allclose(fun(jnp.array([0, 6.1])), [0.1, 1.9], atol=1e-6)
    np.testing.assert_allclose(fun(jnp.array([0, 5.9])), [0.1, 2.1], atol=1e-6)
