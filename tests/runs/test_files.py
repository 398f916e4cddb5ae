import collections
import json
import os
import pathlib
import shutil

import defaults
import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import load, save
from jaxde._storage.trees import from_outline, named_leaves, to_outline

FILES = pathlib.Path(__file__).with_name("files")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"  # no suffix is added


@pytest.fixture
def state(plain):
    return plain.run(max_generations=5).state


def with_header(source, path, change):
    arrays = dict(np.load(source))
    arrays["header"] = np.bytes_(change(arrays["header"].item().decode()))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def test_a_state_comes_back_as_it_was(plain, same, state, path):
    asked = jax.jit(plain.de.ask)(state)[1]  # a user may wait for days before telling
    for one in (state, asked):
        save(path, one)
        same(load(path), one)
        same(load(path, like=state), one)
    np.testing.assert_array_equal(np.load(path)["state.search.members.x"], state.population)


def test_any_pytree_of_arrays_has_an_outline():
    tree = {
        "a.b": collections.namedtuple("Pair", "low high")(jnp.ones(2, jnp.bfloat16), None),
        "a": {"b": [jax.random.key(3), (np.int8(1), {4: 2.0})]},
        "ordered": collections.OrderedDict(z=1, a=2),
    }
    arrays = {}
    back = from_outline(json.loads(json.dumps(to_outline(tree, "aux", arrays))), arrays)
    assert list(arrays) == list(named_leaves(tree, "aux")) == list(named_leaves(back, "aux"))
    assert back["a.b"].low.dtype == jnp.bfloat16 and back["a.b"].high is None
    assert back["a"] == tree["a"] and back["ordered"]["z"] == 1


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: b"", "cut short"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data.replace(b'"version": 1', b'"version": 0'), "damaged.*CRC"),
        (lambda data: b"x = 1", "no .npz file"),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(plain, path, damage, words):
    plain.run(max_generations=5, checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=words):
        load(path)
    with pytest.raises(ValueError, match=words):
        plain.run(max_generations=5, checkpoint=path)
    assert path.read_bytes() == damaged


def test_other_files_are_refused(state, path):
    save(path, state)
    other = jax.eval_shape(lambda: jaxde.DE().init(0, [(-5, 5)] * 3, outcome=0.0))
    with pytest.raises(ValueError, match=r"another algorithm.*\[20, 3\] there and float32\[30, 3"):
        load(path, like=other.replace(space=state.space))
    with_header(path, path, lambda text: text.replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        load(path)
    np.savez(path.with_suffix(".npz"), x=np.ones(3))
    with pytest.raises(ValueError, match="not one of jaxde's"):
        load(path.with_suffix(".npz"))
    with pytest.raises(FileNotFoundError):
        load(path.with_name("nothing"))


def test_a_failed_saving_leaves_the_old_file(state, path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        save(path, state)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def check_whole(path):
    state, file = load(path), np.load(path)
    leaves = named_leaves(state, "state")
    assert set(leaves) == {name for name in file if name.startswith("state.")}
    for name, leaf in leaves.items():
        np.testing.assert_array_equal(leaf, file[name])
    for variable in jax.tree.leaves(state.population):
        assert variable.shape[: state.costs.ndim] == state.costs.shape
    assert state.costs.shape == state.population_mask.shape
    assert np.isfinite(state.fun).all()
    return state


@pytest.mark.slow
@pytest.mark.parametrize("name", families.CALLS)
def test_version_1_opens_whole(name):
    state = check_whole(FILES / f"{name}-version-1.npz")
    assert (state.generation == 6).all() and "Foreign" not in str(jax.tree.structure(state))
    if "fun" not in families.CALLS[name]:
        costs = np.sum((state.x["point"] - 1) ** 2, axis=-1) + state.x["steps"]
        np.testing.assert_allclose(state.fun, costs, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", families.CALLS)
def test_version_1_resumes(name, path):
    shutil.copy(FILES / f"{name}-version-1.npz", path)
    old, saved, seen = dict(np.load(path)), load(path), []
    result = families.run(name, 20, checkpoint=path, callback=seen.append)
    assert (seen[0].nit == 6).all() and (seen[0].nfev > saved.nfev).all()
    last = 15 if name == "grid" else 20  # the grid is used up by then
    assert (result.nit == last).all() and (load(path).generation == last + 1).all()
    np.testing.assert_array_equal(result.state.seed, saved.seed)
    if "fun" not in families.CALLS[name]:
        assert (result.fun <= saved.fun).all()
    for column in (key for key in old if key.startswith("history.")):
        axis, new = saved.asks.ndim, result.history[column.removeprefix("history.")]
        np.testing.assert_array_equal(np.take(np.asarray(new), np.arange(6), axis), old[column])


@pytest.mark.slow
def test_the_default_of_version_1_goes_on_from_a_state_too():
    algorithm = families.CALLS["auto"]["algorithm"]
    saved = load(FILES / "auto-version-1.npz", like=algorithm.init(0, families.SPACE))
    result = families.run("auto", 20, state=saved)
    assert result.nit == 20 and result.nfev == saved.nfev + 15 * 4 and result.fun <= saved.fun
    assert len(algorithm.ask(saved)[0]["steps"]) == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", defaults.CALLS)
def test_the_default_of_release_0_2_opens_whole_and_resumes(name, path):
    call, cut = defaults.CALLS[name]
    shutil.copy(FILES / f"auto-0.2-{name}-version-1.npz", path)
    old, saved = dict(np.load(path)), check_whole(path)
    state = check_whole(FILES / f"auto-0.2-{name}-state-version-1.npz")
    assert cut <= saved.nfev.max() <= state.nfev.max() < call["max_evaluations"]

    for start in {"checkpoint": path}, {"state": state}:
        seen = []
        result = defaults.run(name, callback=seen.append, **start)
        assert (seen[0].nit == saved.generation).all()
        assert (saved.nfev < result.nfev).all() and (result.nfev <= call["max_evaluations"]).all()
        np.testing.assert_array_equal(result.state.seed, saved.seed)
        if name != "noisy":
            is_better = (result.violation < saved.violation) | (result.fun <= saved.fun)
            assert (is_better & (result.violation <= saved.violation)).all()
        if "history" in call and "checkpoint" in start:
            rows = old["history.best"]
            np.testing.assert_array_equal(result.history["best"][: len(rows)], rows)


@pytest.mark.slow
def test_a_noisy_run_of_release_0_2_is_known_by_its_trace(path):
    """That release traced products at JAX's default precision."""
    stored = FILES / "auto-0.2-noisy-version-1.npz"
    if f'"jax": "{jax.__version__}"' not in np.load(stored)["header"].item().decode():
        pytest.skip("the trace of another version of JAX is not compared")
    shutil.copy(stored, path)
    other = jaxde.noisy(lambda x, key: jnp.abs(defaults.shaken(x, key)))
    with pytest.raises(ValueError, match="another program"):
        defaults.run("noisy", fun=other, checkpoint=path)
    with jax.default_matmul_precision("default"):
        first, again = (defaults.run("noisy", checkpoint=path, max_seconds=0) for _ in range(2))
    assert load(stored).generation == first.nit == again.nit - 1
    with pytest.raises(ValueError, match="precision was 'default', and is 'highest'"):
        defaults.run("noisy", checkpoint=path)


@pytest.mark.slow
def test_the_cache_of_release_0_2_still_spares_its_calls(path, tmp_path):
    shutil.copy(FILES / "auto-0.2-cached-version-1.npz", path)
    saved, log = load(path), tmp_path / "calls.jsonl"
    fun = jaxde.on_host(defaults.simulated, cache=True, log=log)
    result = defaults.run("cached", fun=fun, checkpoint=path)
    points = [json.loads(line)["point"] for line in log.read_text().splitlines()]
    assert len(points) == result.nfev - saved.nfev > 0
    assert jax.tree.map(lambda a: np.asarray(a).item(), saved.x) not in points


def test_a_state_that_version_1_saved_between_ask_and_tell_is_told():
    state = load(FILES / "asked-version-1.npz")
    costs = jax.vmap(families.bowl)(state.space.decode(state.pending.x))
    after = jax.jit(jaxde.PSO(population_size=8).tell)(state, costs)
    assert after.nfev == 16 and after.fun == min(state.fun, costs.min())


@pytest.mark.slow
def test_a_file_whose_classes_are_gone_opens_whole_and_seeds_a_new_run(path):
    def renamed(text):
        assert '"Restarted"' in text and '"Ledger"' in text
        return text.replace('"Restarted"', '"Former"').replace('"Ledger"', '"Gone"')

    with_header(FILES / "earlier-auto-version-1.npz", path, renamed)
    state = check_whole(path)
    assert repr(state.search.memory).startswith("Gone(")
    result = families.run("de", 0, x0=state)
    # A row that the old members do not fill is drawn anew, and may be better still.
    np.testing.assert_array_equal(result.state.search.members.x[0], state.best.x[0])
    np.testing.assert_allclose(result.state.costs[0], state.fun, rtol=1e-5)
