"""Every file that a release has written opens whole, and resumes."""

import functools
import json
import pathlib
import shutil

import defaults
import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import load
from jaxde._storage.trees import named_leaves

FILES = pathlib.Path(__file__).with_name("files")

pytestmark = pytest.mark.slow


def with_header(source, path, change):
    arrays = dict(np.load(source))
    arrays["header"] = np.bytes_(change(arrays["header"].item().decode()))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def open_whole(path):
    state, file = load(path), np.load(path)
    leaves = named_leaves(state, "state")
    assert set(leaves) == {name for name in file if name.startswith("state.")}
    for name, leaf in leaves.items():
        np.testing.assert_array_equal(leaf, file[name])
    shapes = jax.eval_shape(lambda: (state.costs, state.population_mask, state.population))
    costs, *others = (leaf.shape for leaf in jax.tree.leaves(shapes))
    assert all(shape[: len(costs)] == costs for shape in others)
    assert np.isfinite(state.best.cost).all()
    return state


def cut_and_resume(run, source, path, same):
    """The file's run to its end, and the results on the way. A break in between changes no bit."""
    seen, other = [], path.with_name("other.npz")
    for copy in path, other:
        shutil.copy(source, copy)
    result = run(checkpoint=path, callback=seen.append)
    run(checkpoint=other, callback=lambda so_far: np.max(so_far.nit) > np.max(seen[0].nit))
    same(run(checkpoint=other), result)
    return result, seen[0]


@pytest.mark.parametrize("name", families.CALLS)
def test_release_0_1(name, path, same):
    source = FILES / f"{name}-version-1.npz"
    old, saved = dict(np.load(source)), jax.device_get(open_whole(source))
    assert (saved.generation == 6).all() and "Foreign" not in str(jax.tree.structure(saved))
    assert saved.njev is None

    # A last estimate is no part of a file.
    options = {"estimate": False} if name in ("repeated", "averaged", "staggered", "dynde") else {}
    run = functools.partial(families.run, name, 20, **options)
    result, first = jax.device_get(cut_and_resume(run, source, path, same))
    assert (first.nit == 6).all() and (first.nfev > saved.nfev).all()
    last = 15 if name == "grid" else 20  # the grid is used up by then
    assert (result.nit == last).all() and (np.load(path)["state.asks"] // saved.turns > last).all()
    assert name in ("band", "lagrangian") or (result.state.njev == 0).all()
    np.testing.assert_array_equal(result.state.seed, saved.seed)
    if "fun" not in families.CALLS[name]:
        x = saved.x
        costs = np.sum((np.asarray(x["point"]) - 1) ** 2, axis=-1) + np.asarray(x["steps"])
        np.testing.assert_allclose(saved.fun, costs, rtol=1e-5)
        assert (result.fun <= saved.fun).all()
    for column in (key for key in old if key.startswith("history.")):
        axis, new = saved.asks.ndim, result.history[column.removeprefix("history.")]
        np.testing.assert_array_equal(np.take(new, np.arange(6), axis), old[column])


def test_a_file_of_release_0_1_knows_its_objective_by_its_costs(path):
    def run(fun, **options):
        return families.run("de", 9, fun=fun, checkpoint=path, **options)

    shutil.copy(FILES / "de-version-1.npz", path)
    with pytest.raises(ValueError, match="another objective: a point whose cost was"):
        run(lambda p: families.bowl(p) + p["point"][0])
    with pytest.raises(ValueError, match=r"args\.0 is absent there"):
        run(lambda p, unused: families.bowl(p), args=(1.0,))
    on_the_host = jaxde.on_host(lambda p: np.sum((p["point"] - 1) ** 2) + p["steps"])
    assert run(on_the_host).fun.dtype == np.float32


def test_the_default_of_release_0_1_goes_on_from_a_state_too():
    algorithm = families.CALLS["auto"]["algorithm"]
    like = jax.eval_shape(lambda: algorithm.init(0, families.SPACE))
    saved = load(source := FILES / "auto-version-1.npz")
    saved = load(source, like=like.replace(space=saved.space))
    result = families.run("auto", 20, state=saved)
    assert result.nit == 20 and result.nfev == saved.nfev + 15 * 4 and result.fun <= saved.fun
    assert jax.eval_shape(algorithm.ask, saved)[0]["steps"].shape == (4,)


@pytest.mark.parametrize("name", ["auto", "auto-0.2-plain-state", "auto-0.2-small-state"])
def test_an_old_default_keeps_its_members_and_goes_on_by_hand(name, path, same):
    old = load(FILES / f"{name}-version-1.npz")
    algorithm = families.CALLS["auto"]["algorithm"] if name == "auto" else jaxde.Auto()
    jaxde.save(path, old)  # as it is, with what today's classes do not know
    x, asked = jax.jit(algorithm.ask)(load(path))
    for kept in "x", "fun", "population", "costs", "population_mask", "nfev", "generation":
        same(getattr(asked, kept), getattr(old, kept))
    fun = families.bowl if name == "auto" else defaults.rippled
    told = jax.jit(algorithm.tell)(asked, costs := jax.vmap(fun)(x))
    assert told.nfev == old.nfev + len(costs) and told.fun == min(old.fun, costs.min())
    ticket, _ = (buffer := jaxde.Buffer(algorithm, old)).ask()
    buffer.tell(ticket, -1.0)
    assert buffer.state.fun == -1 and buffer.state.nfev == old.nfev + 1


@pytest.mark.parametrize("name", defaults.OTHERS)
def test_the_default_of_release_0_2_with_parts_and_under_wrappers(name, path):
    saved = open_whole(source := FILES / f"auto-0.2-{name}-version-1.npz")
    shutil.copy(source, path)
    result = defaults.run_other(name, checkpoint=path)
    assert result.nit == 200 and result.fun < min(saved.fun, 1e-3)
    assert result.nfev == saved.nfev // saved.generation * 201


def test_a_state_of_the_default_that_release_0_2_saved_between_ask_and_tell_is_told():
    state = open_whole(FILES / "auto-0.2-asked-version-1.npz")
    costs = jax.vmap(defaults.rippled)(state.pending.x)
    after = jax.jit(jaxde.Auto().tell)(state, costs)
    assert after.nfev == state.nfev + len(costs) and after.fun == min(state.fun, costs.min())


def test_optima_of_release_0_2_resumes(path):
    saved = open_whole(source := FILES / "optima-0.2-version-1.npz")
    shutil.copy(source, path)
    result = defaults.run_optima(checkpoint=path)
    assert result.nfev > saved.nfev and result.mask.sum() == 2
    np.testing.assert_allclose(np.sort(np.ravel(result.x)), [-1, 1], atol=1e-3)


@pytest.mark.parametrize("name", defaults.CALLS)
def test_the_default_of_release_0_2(name, path, same):
    (call, cut), source = defaults.CALLS[name], FILES / f"auto-0.2-{name}-version-1.npz"
    saved, state = open_whole(source), open_whole(FILES / f"auto-0.2-{name}-state-version-1.npz")
    assert cut <= saved.nfev.max() <= state.nfev.max() < call["max_evaluations"]

    run, seen = functools.partial(defaults.run, name), []
    resumed = cut_and_resume(run, source, path, same)
    for result, first in resumed, (run(state=state, callback=seen.append), seen[0]):
        assert (first.nit == saved.generation).all()
        assert (saved.nfev < result.nfev).all() and (result.nfev <= call["max_evaluations"]).all()
        np.testing.assert_array_equal(result.state.seed, saved.seed)
        if name != "noisy":
            is_better = (result.violation < saved.violation) | (result.fun <= saved.fun)
            assert (is_better & (result.violation <= saved.violation)).all()
    if "history" in call:
        rows = np.load(source)["history.best"]
        np.testing.assert_array_equal(resumed[0].history["best"][: len(rows)], rows)


def test_the_default_goes_on_by_hand_whatever_its_budget_was():
    source = FILES / "auto-0.2-small-state-version-1.npz"
    like = jax.eval_shape(lambda: jaxde.Auto().init(0, defaults.BOX))
    state = load(source, like=like.replace(space=load(source).space))
    assert jax.eval_shape(jaxde.Auto().ask, state)[0].shape == (1, 3)


def test_a_noisy_run_of_release_0_2_is_known_by_its_trace(path):
    """That release traced products at JAX's default precision."""
    stored = FILES / "auto-0.2-noisy-version-1.npz"
    if f'"jax": "{jax.__version__}"' not in np.load(stored)["header"].item().decode():
        pytest.skip("the trace of another version of JAX is not compared")
    shutil.copy(stored, path)
    other = jaxde.noisy(lambda x, key: jnp.abs(defaults.shaken(x, key)))
    with pytest.raises(ValueError, match="another program"):
        defaults.run("noisy", fun=other, checkpoint=path)
    assert defaults.run("noisy", checkpoint=path, max_seconds=0).nit == load(stored).generation


def test_the_cache_of_release_0_2_still_spares_its_calls(path, tmp_path):
    shutil.copy(FILES / "auto-0.2-cached-version-1.npz", path)
    saved, log = load(path), tmp_path / "calls.jsonl"
    fun = jaxde.on_host(defaults.simulated, cache=True, log=log)
    result = defaults.run("cached", fun=fun, checkpoint=path)
    points = [json.loads(line)["point"] for line in log.read_text().splitlines()]
    assert len(points) == result.nfev - saved.nfev > 0
    assert jax.tree.map(lambda a: np.asarray(a).item(), saved.x) not in points


def test_a_state_that_version_1_saved_between_ask_and_tell_is_told():
    state = open_whole(FILES / "asked-version-1.npz")
    costs = jax.vmap(families.bowl)(state.space.decode(state.pending.x))
    after = jax.jit(jaxde.PSO(population_size=8).tell)(state, costs)
    assert after.nfev == 16 and after.fun == min(state.fun, costs.min())


def test_a_file_whose_classes_are_gone_opens_whole_and_seeds_a_new_run(path):
    def renamed(text):
        assert '"Restarted"' in text and '"Ledger"' in text
        return text.replace('"Restarted"', '"Former"').replace('"Ledger"', '"Gone"')

    with_header(FILES / "earlier-auto-version-1.npz", path, renamed)
    state = open_whole(path)
    assert repr(state.search.memory).startswith("Gone(")
    result = families.run("de", 0, x0=state)
    # A row that the old members do not fill is drawn anew, and may be better still.
    np.testing.assert_array_equal(result.state.search.members.x[0], state.best.x[0])
    np.testing.assert_allclose(result.state.costs[0], state.fun, rtol=1e-5)
