import io
from types import SimpleNamespace

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxde
from jaxde import plot, stats

INF = np.inf
PLANE = [(-2, 2), (-2, 2)]


def bowl(x):
    return jnp.sum(x**2)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), dpi=20)  # many mistakes show only when drawn


def recorded(nfev, **history):
    history = {name: np.array(a, float) for name, a in history.items()} | {"nfev": np.array(nfev)}
    return SimpleNamespace(history=history, nfev=history["nfev"][..., -1])


THREE = recorded(
    [[10, 20, 30], [10, 20, 20], [10, 15, 30]],
    best=[[9, 5, 2], [8, 3, 3], [7, 6, 1]],
    violation=[[0, 0, 0], [0, 0, 0], [1, 0, 0]],
    F=[[0.1, 0.2, 0.3], [0.4, 0.0, 0.0], [0.7, 0.8, 0.9]],
    CR=np.ones((3, 3)),
)


def test_convergence_lines_trials_up_by_evaluations(ax):
    assert plot.convergence(THREE, optimum=1, band=1, ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[10, 8], [15, 7], [20, 4], [30, 1]]
    corners = {tuple(point) for point in ax.collections[0].get_paths()[0].vertices}
    assert corners == {(15, 5), (15, 8), (20, 2), (20, 5), (30, 0), (30, 2)}
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("best", [[1, -1], [0, 0], [INF, INF]])
def test_costs_without_a_logarithm_get_a_linear_scale(ax, best):
    assert plot.convergence(recorded([1, 2], best=best), ax=ax).get_yscale() == "linear"


def test_adaptation_leaves_out_finished_trials(ax):
    F, CR = plot.adaptation(THREE, ax=ax).lines
    assert F.get_ydata().tolist() == [0.4, 0.4, 0.2, 0.3]
    assert (F.get_label(), CR.get_label()) == ("F", "CR")


def test_runtime_distribution_and_plain_labels(ax):
    never = recorded([5, 50], best=[9, 9])
    plot.runtime_distribution({r"$\cost$": THREE, "_never": never}, [5], ax=ax)
    assert ax.lines[0].get_xydata()[1:].tolist() == [[20, 2 / 3], [30, 1], [60, 1]]
    assert ax.lines[1].get_ydata().tolist() == [0, 0]
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == [r"\$\cost\$", " _never"]


def test_without_axes_it_makes_a_figure():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    made = plot.front(np.eye(3))
    assert made.name == "3d" and made.figure is pyplot.gcf()
    pyplot.close(made.figure)


def test_front_shows_only_the_rows_on_it(ax):
    result = SimpleNamespace(fun=np.arange(8).reshape(2, 2, 2), mask=np.eye(2, dtype=bool))
    reference, own = plot.front(result, reference=[[0, 0]], ax=ax).lines
    assert own.get_xydata().tolist() == [[0, 1], [6, 7]]
    assert reference.get_label() == "reference"


def test_many_objectives_are_lines(ax):
    (lines,) = plot.front([[5, 6, 7, 8]], ax=ax).collections
    assert lines.get_segments()[0].tolist() == [[0, 5], [1, 6], [2, 7], [3, 8]]


@pytest.mark.slow
def test_control_portrait_finds_the_floor_under_f(ax):
    algorithm, space = jaxde.DE(population_size=20), [(-5, 5)] * 4
    options = {"algorithm": algorithm, "trials": 3, "max_evaluations": 5000}
    assert plot.control_portrait(bowl, space, target=1e-4, ax=ax, **options) is ax
    failed, solved = (dots.get_offsets() for dots in ax.collections)
    assert len(failed) + len(solved) == 300
    assert ax.get_title() == f"Z = {len(solved) / 300:.3f}"
    F, CR = solved.T
    assert F[CR > 0.8].min() > stats.critical_f(20, 0.8)
    assert (failed[:, 0] < 0.5).mean() > 0.9


@pytest.mark.slow
def test_phase_portrait_is_hollow_and_mirrored_in_f(ax):
    algorithm, space = jaxde.DE(population_size=20), jaxde.Real(-5, 5, shape=3, bounded=False)
    options = {"algorithm": algorithm, "reach": 1.5, "max_generations": 100}
    plot.phase_portrait(bowl, space, target=1e-4, ax=ax, **options)
    F, K = ax.collections[1].get_offsets().T
    assert 0.4 < np.mean(F > 0) < 0.6
    assert K.mean() == pytest.approx(1 / 3, abs=0.1)  # the center of the three donors
    assert np.hypot(F, K - 1 / 3).min() > 0.15
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("F", "K")


def swept(nfev):
    nfev = np.array(nfev)[..., None]
    grid = {"a": np.array([3, 1]), "b": np.array([0, 1, 2])}
    settings = dict(zip(grid, np.meshgrid(*grid.values(), [0], indexing="ij"), strict=False))
    result = SimpleNamespace(
        nfev=nfev, success=nfev < 99, status=1 * (nfev < 99), fun=0 * nfev, violation=0 * nfev
    )
    return stats.Sweep(grid, settings, result)


def test_portrait_of_a_grid_shows_enes_and_frames_the_best(ax):
    plot.portrait(swept([[50, 99, 10], [20, 30, 99]]), ax=ax)
    assert ax.collections[0].get_array().tolist() == [[20, 50], [30, None], [None, 10]]
    assert ax.patches[0].get_bbox().bounds == (2, 1.5, 2, 1)


@pytest.mark.parametrize(("first", "title"), [(99, "Z = 0.000"), (7, "Z = 0.167")])
def test_portrait_with_one_success_or_none(ax, first, title):
    assert plot.portrait(swept([[first, 99, 99], [99] * 3]), ax=ax).get_title() == title


@pytest.mark.slow
def test_population_on_a_pytree_with_a_logarithm_and_a_constraint(ax):
    def fun(p, limit):
        return jaxde.Outcome(p["rate"] + p["shift"], inequality=p["shift"] - limit)

    space = {"rate": jaxde.Real(0.01, 100, log=True), "shift": jaxde.Real(0, 4)}
    members = {"rate": np.array([0.5, 2]), "shift": np.array([1, 2])}
    plot.population(fun, space, members, differences=True, args=(3.0,), resolution=41, ax=ax)
    _, hatched, cloud, dots = ax.collections
    assert hatched.get_paths()[0].vertices[:, 1].min() == pytest.approx(3, abs=0.06)
    np.testing.assert_allclose(cloud.get_offsets(), [[0.25, 0.5], [4, 2.5]])
    assert dots.get_offsets().tolist() == [[0.5, 1], [2, 2]]
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("rate", "log", "linear")


@pytest.mark.slow
def test_an_animation_leaves_out_the_repeats_at_its_end(ax, tmp_path):
    frames = np.random.default_rng(0).uniform(-2, 2, (2, 5, 2))[[0, 0, 1, 1, 1]]
    film = plot.animation(bowl, PLANE, frames, resolution=8, ax=ax)
    film.save(tmp_path / "run.gif", writer="pillow", dpi=10)
    assert len(list(film.new_frame_seq())) == 3
    with Image.open(tmp_path / "run.gif") as saved:
        assert saved.n_frames > 1
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), frames[-1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: plot.convergence(SimpleNamespace(history=None)), ValueError, "history=True"),
        (lambda: plot.convergence({}), ValueError, "empty"),
        (lambda: plot.convergence(THREE, band=50), ValueError, "band"),
        (lambda: plot.convergence(THREE, ax=Figure()), TypeError, "Axes"),
        (lambda: plot.portrait(THREE), TypeError, "stats.sweep"),
        (lambda: plot.portrait(stats.Sweep({"F": [1, 2]}, {}, None)), ValueError, "two settings"),
        (lambda: plot.control_portrait(bowl, PLANE, target=None), TypeError, "target"),
        (lambda: plot.phase_portrait(bowl, PLANE, target=0, reach=0), ValueError, "reach"),
        (lambda: plot.population(bowl, [(0, 1)] * 3, np.ones((4, 3))), ValueError, "two coord"),
        (lambda: plot.population(bowl, PLANE, np.ones((5, 4, 2))), ValueError, "one trial"),
        (lambda: plot.animation(bowl, PLANE, THREE.history), ValueError, "state.population"),
        (lambda: plot.front(SimpleNamespace(fun=1.0)), TypeError, "pareto"),
        (lambda: plot.front(np.eye(2), reference=np.eye(3)), ValueError, "same number"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
