"""What each wrapper evaluates, keeps and reports, generation by generation."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, DynDE, Outcome, Reevaluated, Repeated, Staggered, TimeAveraged, operators
from jaxde._algorithms.noise import mean_outcome

SPACE = jaxde.Real(-5, 5, shape=2)
SMALL = DE(population_size=6)
ASKS = 40
ALGORITHMS = {
    "repeated": Repeated(SMALL, 3),
    "reevaluated": Reevaluated(SMALL),
    "in rotation": Reevaluated(SMALL.replace(updating=operators.Sequential())),
    "averaged": TimeAveraged(Reevaluated(SMALL), 0.5),
    "staggered": Staggered(SMALL, 3, every=12),
    "dynde": DynDE(populations=4, radius=0.001),
}


def drifting(x, generation):
    """A bowl that moves and rises, so that an old cost always looks better than it is."""
    return ((x - 0.05 * generation) ** 2).sum(axis=-1) + generation


@functools.cache
def story(name):
    """Everything about each ask of a run, on the first axis. NumPy computes each cost just once."""
    algorithm, noise = ALGORITHMS[name], name in ("repeated", "averaged")

    @jax.jit
    def ask(state):
        return state.generation, algorithm.evaluations_ahead(state.search, 2), *algorithm.ask(state)

    @jax.jit
    def tell(asked, costs):
        state = algorithm.tell(asked, jnp.where(asked.live, costs, -100))
        kept = {key: getattr(state, key) for key in ("x", "fun", "nfev", "population", "costs")}
        return state, kept | {"live": asked.live, "told": costs}

    state = jax.jit(lambda: algorithm.init(1, SPACE, outcome=0.0, max_generations=ASKS))()
    rng, seen = np.random.default_rng(0), []
    for _ in range(ASKS):
        now, ahead, x, asked = ask(state)
        x, now = np.asarray(x), int(now)
        costs = drifting(x, 0) + rng.normal(size=len(x)) if noise else drifting(x, now)
        state, kept = tell(asked, np.float32(costs))
        seen.append(kept | {"now": now, "ahead": ahead, "asked": x})
    return SimpleNamespace(**{key: np.array([one[key] for one in seen]) for key in seen[0]})


@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_evaluation_is_counted_and_announced(name):
    run = story(name)
    spent = run.live.sum(axis=1)
    np.testing.assert_array_equal(run.nfev, spent.cumsum())
    for generation in set(run.now):
        assert spent[run.now == generation].sum() <= run.ahead[run.now == generation][0]
    assert (np.abs(run.asked) <= 5).all()
    assert (run.fun > -100).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reevaluated", "in rotation", "staggered", "dynde"])
def test_the_answer_is_the_best_of_the_present_generation_and_is_never_lost(name):
    run = story(name)
    np.testing.assert_allclose(run.fun, list(map(drifting, run.x, run.now)), rtol=1e-6)
    for ask in range(1, ASKS):
        so_far = (run.now == run.now[ask]) & (np.arange(ASKS) <= ask)
        assert run.fun[ask] == run.told[so_far][run.live[so_far]].min()
        assert run.fun[ask] <= drifting(run.x[ask - 1], run.now[ask]) + 1e-4


@pytest.mark.slow
def test_repeated_selects_and_reports_by_the_mean():
    run = story("repeated")
    copies, means = run.asked.reshape(ASKS, 3, 6, 2), run.told.reshape(ASKS, 3, 6).mean(axis=1)
    assert (copies == copies[:, :1]).all()
    np.testing.assert_allclose(run.costs, np.minimum.accumulate(means), atol=1e-5)
    np.testing.assert_allclose(run.fun, np.minimum.accumulate(means.min(axis=1)), atol=1e-5)


@pytest.mark.slow
def test_reevaluated_compares_a_candidate_with_its_parent_as_it_is_now():
    run = story("reevaluated")
    assert run.live.sum(axis=1).tolist() == [6] + [12] * (ASKS - 1)
    np.testing.assert_array_equal(run.asked[1:, 6:12], run.population[:-1])
    np.testing.assert_array_equal(run.costs[1:], np.minimum(run.told[1:, :6], run.told[1:, 6:12]))


@pytest.mark.slow
def test_narrow_asks_go_through_all_the_members_in_a_generation():
    run = story("in rotation")
    for last in range(5, ASKS, 6):
        expected = drifting(run.population[last], run.now[last])
        np.testing.assert_allclose(run.costs[last], expected, rtol=1e-6)


@pytest.mark.slow
def test_the_time_average_is_the_mean_of_the_best_members_and_has_its_own_evaluation():
    run, first = story("averaged"), ASKS // 2
    bests = run.population[np.arange(ASKS), run.costs.argmin(axis=1)]
    assert len(np.unique(bests[first:-1], axis=0)) > 1
    np.testing.assert_array_equal(run.x[: first + 1], bests[: first + 1])
    means = bests[first:-1].cumsum(axis=0) / np.arange(1, ASKS - first)[:, None]
    np.testing.assert_allclose(run.x[first + 1 :], means, atol=1e-6)
    np.testing.assert_array_equal(run.fun[first + 1 :], run.told[first + 1 :, -1])
    assert run.live[:, -1].tolist() == [False] * (first + 1) + [True] * (ASKS - first - 1)


def restarts(run, populations):
    """After each generation, which populations are new."""
    return np.isinf(run.costs.reshape(ASKS, populations, -1)).all(axis=2)


@pytest.mark.slow
def test_staggered_populations_start_again_in_turn():
    ends = [np.flatnonzero(one).tolist() for one in restarts(story("staggered"), 3).T]
    assert ends == [[11, 23, 35], [7, 19, 31], [3, 15, 27, 39]]


@pytest.mark.slow
def test_dynde_restarts_exactly_the_worse_of_two_near_populations():
    run = story("dynde")
    live, told = run.live.reshape(ASKS, 4, 13), run.told.reshape(ASKS, 4, 13)
    told = np.where(live, told, np.inf)[..., :12]
    rows = told.argmin(axis=2)[..., None, None]
    bests = np.take_along_axis(run.asked.reshape(ASKS, 4, 13, 2), rows, axis=2)
    near = np.linalg.norm(bests - bests.swapaxes(1, 2), axis=3) < 10 / (2 * 4 ** (1 / 2))
    costs = told.min(axis=2)
    expected = (near & (costs[:, None, :] < costs[:, :, None])).any(axis=2)
    assert 0 < expected.mean() < 0.75
    np.testing.assert_array_equal(restarts(run, 4), expected)


@pytest.mark.parametrize("move", ["brownian", "quantum", "entropy"])
def test_dynde_moves_the_worst_members_as_described(move):
    algorithm = DynDE(DE(population_size=400), 2, movers=300, move=move, radius=0.01)

    @jax.jit
    def move_members():
        space = jaxde.Real(0, [100, 100, 10], bounded=False)
        state = algorithm.init(0, space, outcome=0.0)
        members = state.search.members.replace(outcome=Outcome(-jnp.arange(800.0)))
        state = state.replace(search=state.search.with_members(members))
        return members.x[:400], algorithm.ask(state)[0][400:800]

    before, after = map(np.asarray, move_members())
    np.testing.assert_array_equal(after[300:], before[300:])
    steps = (after - (before if move == "entropy" else before[-1]))[:300] / [1, 1, 0.1]
    np.testing.assert_allclose(steps.mean(axis=0), 0, atol=0.2)
    if move == "quantum":
        quartiles = np.quantile(np.linalg.norm(steps, axis=1), [0.25, 0.5, 0.75, 1])
        np.testing.assert_allclose(quartiles, [0.25, 0.5, 0.75, 1], atol=0.1)
    else:
        np.testing.assert_allclose(steps.std(axis=0), 1, atol=0.15)


def test_a_mean_keeps_exact_values_and_is_the_worst_if_any_sample_is():
    exact = np.float32(np.linspace(1e-4, 2e-4, 50))
    samples = Outcome(
        np.float32([[1, 1], [2, np.inf], [6, 1]]),
        inequality=np.float32([[[1], [np.inf]], [[-4], [-np.inf]], [[0], [0]]]),
        equality=np.broadcast_to(exact, (3, 2, 50)),
        aux=np.array([[7, 8], [0, 0], [0, 0]]),
    )
    mean = jax.jit(mean_outcome)(samples)
    assert mean.cost.tolist() == pytest.approx([3, np.inf])
    assert mean.inequality[:, 0].tolist() == pytest.approx([-1, np.inf])
    assert (np.asarray(mean.equality) == exact).all()
    assert mean.aux.tolist() == [7, 8]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Reevaluated(DE), TypeError, "algorithm must be.*Call it first"),
        (lambda: Repeated(SMALL, 0), ValueError, "times must be at least 1"),
        (lambda: TimeAveraged(SMALL, 1000), ValueError, r"share must be in \[0, 1\]"),
        (lambda: TimeAveraged(SMALL).init(0, SPACE), ValueError, "Pass max_evaluations"),
        (lambda: Reevaluated(TimeAveraged(SMALL)), ValueError, "outermost"),
        (lambda: Staggered(SMALL, 1), ValueError, "populations must be at least 2"),
        (lambda: Staggered(SMALL, every=1), ValueError, "every must be at least 2"),
        (lambda: DynDE(move="levy"), ValueError, "move must be one of"),
        (lambda: DynDE(radius=-1), ValueError, "radius must be in"),
        (lambda: DynDE(movers=6).sizes(2), ValueError, "fewer than the 6 members"),
    ],
)
def test_bad_settings_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("outer", [jaxde.Restarts, jaxde.Islands])
def test_a_wrapper_that_would_drop_the_answer_refuses_it(outer):
    with pytest.raises(ValueError, match=rf"TimeAveraged\({outer.__name__}"):
        outer(jaxde.TimeAveraged(jaxde.DE()))


@pytest.mark.slow
def test_dynde_restarts_just_the_population_whose_landscape_has_changed():
    # Steps of zero length keep each population in its corner, so exclusion never acts.
    still = DE("target/1/bin", population_size=4, F=0, updating=operators.Sequential())
    algorithm = DynDE(still, 2, movers=0, restart=True)
    x0 = np.repeat(np.float32([[-4, -4], [4, 4]]), 4, axis=0)

    def run(change):
        def turn(state, _):
            x, state = algorithm.ask(state)
            moved = change[:, None] * ((state.generation >= 3) & (x[:, 0] > 0))[None]
            state = algorithm.tell(state, Outcome(1 + moved[0], moved[1]))
            return state, jnp.isinf(state.costs).reshape(2, 4).all(axis=1)

        state = algorithm.init(0, SPACE, x0=x0)
        new = jax.lax.scan(turn, state, length=5 * state.turns)[1]
        return new[state.turns - 1 :: state.turns]

    changes = np.float32([[1e-3, 0], [0, 1e-3], [2e-7, 0]])  # cost, violation, and only rounding
    cost, violation, rounding = np.asarray(jax.jit(jax.vmap(run))(changes))
    assert np.argwhere(cost[:4]).tolist() == np.argwhere(violation[:4]).tolist() == [[3, 1]]
    assert not cost[4, 0] and not rounding.any()
