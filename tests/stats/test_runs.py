"""Comparisons, sweeps and plots of real runs. They need no DE, and a plain walk compiles faster."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

import jaxde
from jaxde import plot, problems, stats
from jaxde._base import compat
from jaxde.extend import Algorithm, Members, Population, Sizes
from jaxde.stats import sweeps

SPACE = jaxde.Real(-1, 1, shape=2)
GRID = {"step": [1e-6, 0.03, 0.1], "pull": [0.0, 1e-3]}
COORDINATES = 16  # of a trial
OPTIONS = {"trials": 8, "max_generations": 200, "history": lambda state: state.population}


class Walkers(Algorithm):
    """Its memory is the settings that it ran with."""

    step: float = 0.1
    pull: float = 0.0

    def sizes(self, dimension):
        return Sizes(8)

    def begin(self, draws, context, example, x0):
        x = jnp.full((8, 2), 0.9) + 0.1 * draws.uniform((8, 2))
        return Population.first(x, example, x0, jnp.array([self.step, self.pull], float))

    def propose(self, draws, context, search):
        x = (1 - self.pull) * search.members.x
        return search.proposal(context, x + self.step * (2 * draws.uniform(x.shape) - 1))

    def update(self, draws, context, search, proposal, outcome):
        candidates = Members(proposal.x, outcome)
        return search.updated(candidates, search.members.fittest(8, candidates), search.memory)


def sphere(x):
    return jnp.sum(x**2)


def fenced(x):
    return jaxde.Outcome(1 + x @ x, inequality=-x[0])


def axes():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def table():
    algorithms = {step: Walkers(step) for step in (0.05, 0.2, 1e-6)}
    problem = problems.Problem("p", fenced, SPACE, optimum=1, target=1.01)
    return stats.compare(algorithms, problem, **OPTIONS)


@pytest.fixture(scope="module")
def ours(table):
    return table.results["p"][0.2]


@pytest.fixture(scope="module")
def scattered():
    grid = {"size": [0.5, 1.5, 3.5]}
    options = {"trials": 200, "scatter": True, "history": True, "max_generations": 3}
    with compat.enable_x64(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeps, "_GROUP_COORDINATES", 50 * COORDINATES)
        return stats.sweep(
            sphere, SPACE, grid, algorithm=lambda size: Walkers(size / 50), **options
        )


@pytest.fixture(scope="module")
def aimless(scattered):
    """Eight trials with no target."""
    return jax.tree.map(lambda a: a[0, :8], scattered.result)


@pytest.mark.slow
def test_scattered_trials_fill_their_cells_with_one_compilation(compilations, request):
    swept = request.getfixturevalue("scattered")
    assert compilations.count("jit(run)") <= 1  # none if another test has asked for it first
    size = swept.settings["size"]
    np.testing.assert_allclose(size.min(axis=1), [0, 1, 2.5], atol=0.06)
    np.testing.assert_allclose(size.max(axis=1), [1, 2.5, 4.5], atol=0.06)
    assert swept.best == {"size": 3.5}  # by cost, as there is no target
    assert swept.fun.dtype == np.float64  # it reaches the threads
    np.testing.assert_allclose(swept.state.search.memory[..., 0], size / 50, rtol=1e-15)


def scipys(fun, nfev, success=True, **fields):
    return [OptimizeResult(fun=fun, nfev=nfev, success=success, **fields)] * 8


@pytest.mark.slow
def test_compare_ranks_by_evaluations_to_the_target(table):
    assert [row["verdict"] for row in table.rows] == ["baseline", "better", "worse"]
    assert [row["successes"] for row in table.rows] == [8, 8, 0]
    assert table.rows[0]["enes"] == pytest.approx(np.mean(table.results["p"][0.05].nfev))
    assert stats.success_rate(table.results["p"][1e-6]).value == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theirs", "verdict", "successes"),
    [
        (scipys(1.0, 2), "better", 8),
        (scipys(1.0, 2, maxcv=1e-12), "better", 8),
        (scipys(1.0, 10**6), "worse", 8),
        (scipys(2.0, 2), "worse", 0),
        (scipys(0.0, 2, False, maxcv=1.0), "worse", 0),
        (scipys(0.0, 2, False, constr_violation=1.0), "worse", 0),
    ],
)
def test_another_library_is_held_to_the_same_target(ours, theirs, verdict, successes):
    row = stats.Comparison({"p": {"ours": ours, "theirs": theirs}}).rows[1]
    assert (row["verdict"], row["successes"]) == (verdict, successes)


@pytest.mark.slow
def test_what_cannot_be_ranked_is_refused(ours, aimless):
    with pytest.raises(ValueError, match="may be infeasible"):
        stats.Comparison({"p": {"ours": ours, "theirs": scipys(0.0, 2, False)}})
    for other in jaxde.minimize(fenced, SPACE, algorithm=Walkers(), target=1.5, **OPTIONS), aimless:
        with pytest.raises(ValueError, match="one target"):
            stats.Comparison({"p": {"a": ours, "b": other}})


@pytest.mark.slow
def test_without_a_target_nothing_counts_as_a_success(ours, aimless):
    table = stats.Comparison({"p": {"a": aimless, "b": scipys(5.0, 2)}})
    assert table.rows[1]["verdict"] == "worse" and "8/8" not in repr(table)
    assert np.isnan([[row["successes"], row["enes"]] for row in table.rows]).all()
    for measure in stats.success_rate, stats.aes, stats.enes, stats.q_measure, stats.runtimes:
        with pytest.raises(ValueError, match="no target"):
            measure([ours, aimless])


@pytest.mark.slow
def test_only_the_plot_of_f_and_cr_needs_a_de(ours, aimless):
    assert np.isfinite(stats.runtimes(aimless, [2])).all()
    assert np.isfinite(jax.jit(stats.p_measure)(ours)).all()
    assert plot.convergence(aimless, ax=axes()).lines
    assert plot.runtime_distribution(ours, ax=axes()).lines
    with pytest.raises(ValueError, match="Only a DE has F and CR"):
        plot.adaptation(aimless, ax=axes())


@pytest.mark.slow
def test_an_animation_ends_with_the_trial(ours):
    one, ax = jax.tree.map(lambda a: a[0], jax.device_get(ours)), axes()
    film = plot.animation(sphere, SPACE, one, resolution=4, ax=ax)
    FigureCanvasAgg(ax.figure).draw()  # matplotlib warns of a film that is never drawn
    frames = list(film.new_frame_seq())
    assert len(frames) == one.nit + 1 < 200
    np.testing.assert_array_equal(frames, one.history[: len(frames)])
    np.testing.assert_array_equal(frames[-1], one.population)
    still = plot.population(sphere, SPACE, one, resolution=4, ax=axes())
    np.testing.assert_array_equal(still.collections[-1].get_offsets(), one.population)


@pytest.fixture(scope="module")
def swept():
    options = {"target": 0.01, "max_generations": 200, "history": jaxde.History(every=100)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeps, "_GROUP_COORDINATES", 5 * COORDINATES)  # groups straddle the cells
        return stats.sweep(sphere, SPACE, GRID, algorithm=Walkers(), trials=7, **options)


@pytest.mark.slow
def test_each_trial_runs_alone_with_the_settings_of_its_cell(swept):
    assert swept.nfev.shape == (3, 2, 7)
    for place, values in enumerate(np.meshgrid(*GRID.values(), indexing="ij")):
        expected = np.broadcast_to(values[..., None], (3, 2, 7))
        np.testing.assert_array_equal(swept.settings[list(GRID)[place]], expected)
        np.testing.assert_allclose(swept.state.search.memory[..., place], expected, rtol=1e-6)
    np.testing.assert_allclose(swept.fun, np.sum(swept.x**2, axis=-1), rtol=1e-5)
    assert len(np.unique(swept.state.seed.reshape(42, -1), axis=0)) == 42


@pytest.mark.slow
def test_statistics_have_the_shape_of_the_grid(swept):
    rate, cost = stats.success_rate(swept).value, stats.aes(swept).value
    assert rate[0].tolist() == [0, 0] and rate[2].tolist() == [1, 1]
    assert cost[2, 1] == swept.nfev[2, 1].mean()
    assert stats.runtimes(swept, [1, 2]).shape == (3, 2, 7, 2)
    assert jax.eval_shape(lambda: stats.diversity(swept)).shape == (3, 2, 7)
    row, place = np.unravel_index(np.where(rate == 1, cost, np.inf).argmin(), rate.shape)
    assert swept.best == {"step": GRID["step"][row], "pull": GRID["pull"][place]}
    assert "3 step x 2 pull" in repr(swept)
    assert plot.portrait(swept, ax=axes()).collections


@pytest.mark.slow
def test_a_sweep_has_every_attribute_of_its_result_and_can_be_pickled(swept):
    assert set(dir(swept.result)) <= set(dir(swept))
    assert all(getattr(swept, name) is value for name, value in vars(swept.result).items())
    assert swept.message.shape == (3, 2, 7)
    assert jax.eval_shape(lambda: swept.population_mask).shape == (3, 2, 7, 8)
    assert pickle.loads(pickle.dumps(swept)).best == swept.best


@pytest.mark.slow
def test_the_draws_of_a_trial_depend_neither_on_the_groups_nor_on_the_trials(swept, scattered):
    np.testing.assert_array_equal(
        swept.state.seed.reshape(6, 7, -1)[:3], scattered.state.seed[:, :7]
    )
    few, more = (sweeps._draw_settings(scattered.grid, (3, n), jax.random.key(0)) for n in (2, 5))
    np.testing.assert_array_equal(few["size"], more["size"][:, :2])


@pytest.mark.parametrize(
    ("grid", "options", "error", "words"),
    [
        ([0.5], {}, TypeError, "must be a dict"),
        ({"F": []}, {}, ValueError, "finite numbers"),
        ({"strategy": ["rand/1/bin"]}, {}, ValueError, "use compare"),
        ({"population_size": [10, 20]}, {}, TypeError, "use compare"),
        ({"CR": [0.5, 1.5]}, {}, ValueError, "CR must be in"),
        ({"CR": [0.5, 1.0]}, {"scatter": True}, ValueError, "CR must be in"),
        ({"K": [0.5]}, {}, ValueError, "lambda K"),
        ({"F": [0.5]}, {"scatter": True}, ValueError, "increasing"),
        ({"F": [0.5]}, {"progress": True}, ValueError, "progress"),
        ({"F": [0.5]}, {"x0": np.full(2, 9.0)}, ValueError, "x0"),
        ({"F": [0.5]}, {"algorithm": lambda F: F}, TypeError, "what algorithm returns"),
    ],
)
def test_a_sweep_refuses_bad_input(grid, options, error, words):
    with pytest.raises(error, match=words):
        stats.sweep(sphere, SPACE, grid, **options)
