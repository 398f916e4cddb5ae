"""A file holds a state whole, has one writer, and harms no other file."""

import collections
import errno
import json
import os
import socket
import stat
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import load, on_host, save
from jaxde._storage import files
from jaxde._storage.trees import from_outline, named_leaves, to_outline

BOX = [(-5, 5)] * 2
LOCK = ".run.npz.jaxde-lock"


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


@pytest.fixture
def state(run):
    return run(max_generations=5).state


def test_a_state_comes_back_as_it_was(plain, same, state, tmp_path):
    path = tmp_path / "state"  # no suffix is added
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
def test_a_damaged_file_is_refused_and_left_alone(run, path, damage, words):
    run(max_generations=5, checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=words):
        load(path)
    with pytest.raises(ValueError, match=words):
        run(max_generations=5, checkpoint=path)
    assert path.read_bytes() == damaged


def test_other_files_are_refused(state, path):
    save(path, state)
    other = jax.eval_shape(lambda: jaxde.DE().init(0, [(-5, 5)] * 3, outcome=0.0))
    with pytest.raises(ValueError, match=r"another algorithm.*\[20, 3\] there and float32\[30, 3"):
        load(path, like=other.replace(space=state.space))
    np.savez(path, header=np.bytes_(json.dumps({"format": "jaxde", "version": 2})))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        load(path)
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="not one of jaxde's"):
        load(path)
    with pytest.raises(FileNotFoundError):
        load(path.with_name("nothing"))


@pytest.mark.slow
def test_minimize_and_ask_and_tell_take_over_from_each_other(path):
    def fun(x):
        return jaxde.Outcome(bowl(x), inequality=jnp.array([2 - x[0], x[1] - 4]), aux=x[0])

    algorithm = jaxde.DE()
    result = jaxde.minimize(fun, BOX, algorithm=algorithm, checkpoint=path, max_generations=3)
    fresh = jax.jit(lambda: algorithm.init(0, BOX))()
    other = jax.eval_shape(lambda: jaxde.SHADE(population_size=20).init(0, BOX))
    with pytest.raises(ValueError, match="another algorithm"):
        load(path, like=other.replace(space=fresh.space))

    @jax.jit
    def by_hand(state):
        x, state = algorithm.ask(state)
        told = jax.vmap(fun)(x)
        return algorithm.tell(state, told.replace(aux=None) if state.summed else told)

    assert by_hand(load(path, like=fresh)).nfev > result.nfev
    result = jaxde.minimize(fun, BOX, algorithm=algorithm, state=by_hand(fresh), max_generations=99)
    assert result.x[0] == pytest.approx(2, abs=1e-2)
    assert by_hand(result.state).generation == 101


class Paired(jaxde.RandomSearch):
    """No DE, and its memory is a tuple."""

    def begin(self, draws, context, example, x0):
        return super().begin(draws, context, example, x0).replace(memory=(jnp.ones(2), jnp.ones(3)))


@pytest.mark.slow
def test_a_tuple_of_memories_need_not_begin_with_a_constraint_rule(path):
    save(path, jax.jit(lambda: Paired().init(0, BOX, outcome=0.0))())
    like = jax.jit(lambda: Paired().init(0, BOX))()
    assert len(load(path, like=like).search.memory) == 2
    wider = like.search.replace(memory=(jnp.ones(2), jnp.ones(4)))
    for other in like.replace(search=wider), like.replace(turns=2):
        with pytest.raises(ValueError, match="another algorithm"):
            load(path, like=other)


def test_a_failed_saving_leaves_the_old_file(state, path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        save(path, state)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_the_home_folder(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = run(bowl, checkpoint="~/run.npz", max_generations=1)
    assert (tmp_path / "run.npz").exists() and jaxde.load("~/run.npz").fun == result.fun


@pytest.mark.parametrize("name", ["run.npz.lock", "run.npz.partial", "run.npz.calls"])
@pytest.mark.parametrize("text", ["", '{"notes": 1}'])
def test_the_users_files_beside_a_checkpoint_stay(run, path, name, text):
    (own := path.with_name(name)).write_text(text)
    if name.endswith("calls"):
        with pytest.raises(ValueError, match=r"run\.npz\.calls, which holds something else"):
            run(on_host(pytest.fail), checkpoint=path)
    else:
        jaxde.save(path, run(on_host(bowl), checkpoint=path, max_generations=1).state)
    assert own.read_text() == text


@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])
@pytest.mark.parametrize("ending", [None, KeyError])
def test_a_saving_that_fails_keeps_the_result(run, path, monkeypatch, wrap, ending):
    def full(descriptor):
        raise OSError("no space left")

    def fill_the_disk(result):
        if result.nit == 3:
            monkeypatch.setattr(os, "fsync", full)
            if ending:
                raise ending

    with pytest.raises(ending or OSError) as raised:
        run(wrap(bowl), checkpoint=path, max_generations=3, callback=fill_the_disk)
    assert raised.value.result.fun == run(wrap(bowl), max_generations=3).fun
    assert ending is None or "could not be saved" in raised.value.__notes__[0]


def test_the_files_stay_where_they_were_if_fun_changes_the_folder(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (scratch := tmp_path / "scratch").mkdir()
    fun = on_host(lambda x: os.chdir(scratch) or 1.0, log="log")
    run(fun, max_generations=1, checkpoint="run.npz")
    assert sorted(os.listdir(tmp_path)) == ["log", "run.npz", "scratch"]


@pytest.mark.versions
def test_a_second_run_on_a_checkpoint_is_refused_under_any_of_its_names(run, tmp_path):
    (link := tmp_path / "link.npz").symlink_to(path := tmp_path / "run.npz")

    def intrude(result):
        with pytest.raises(ValueError, match="in use by another run"):
            run(max_generations=1, checkpoint=link)
        with pytest.raises(ValueError, match="in use by another run"):
            jaxde.save(path, result.state)
        return True

    assert run(max_generations=3, checkpoint=path, callback=intrude).nit == 0
    assert run(max_generations=3, checkpoint=link).nit == 3


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has locks of its own")
def test_without_flock_a_lock_holds_while_its_owner_lives(run, tmp_path, monkeypatch):
    """A job that was killed comes back on another machine, which cannot look for its process."""

    def missing(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    def intrude(result):
        with pytest.raises(ValueError, match="in use by another run"):
            jaxde.save(path, result.state)
        markers.append(lock.read_text())
        return True

    monkeypatch.setattr("fcntl.flock", missing)
    monkeypatch.setattr(files, "_LEASE", 1.5)
    path, lock, markers = tmp_path / "run.npz", tmp_path / LOCK, []
    run(max_generations=3, checkpoint=path, callback=intrude)
    assert list(tmp_path.iterdir()) == [path] and socket.gethostname() in markers[0]
    lock.write_text(markers[0].replace(socket.gethostname(), "node-17"))
    assert run(max_generations=3, checkpoint=path).nit == 3


def test_the_folder_is_synced_once_the_file_has_its_name(run, tmp_path, monkeypatch):
    def note(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            listings.append({one.name for one in tmp_path.iterdir()} - {LOCK})

    listings = []
    monkeypatch.setattr(os, "fsync", note)
    run(on_host(bowl), max_generations=0, checkpoint=tmp_path / "run.npz")
    assert listings[:2] == [{"run.npz.calls"}, {"run.npz", "run.npz.calls"}]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_checkpoint_keeps_its_permissions(run, tmp_path, mode):
    path, journals = tmp_path / "run.npz", set()
    run(on_host(bowl), max_generations=1, checkpoint=path)
    path.chmod(mode)

    def look(result):
        journals.update(stat.S_IMODE(one.stat().st_mode) for one in tmp_path.glob("*.calls"))

    run(on_host(bowl), max_generations=3, checkpoint=path, callback=look)
    assert journals == {stat.S_IMODE(path.stat().st_mode)} == {mode}
