"""The file: one `.npz` with a version, written whole or not at all."""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import filelock
import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks, compat, placement
from jaxde._base.precision import Mode, is_double
from jaxde._base.types import PyTree
from jaxde._core import State
from jaxde._storage import migrate, origins
from jaxde._storage.trees import Json, from_outline, to_outline

VERSION = 1
_LEASE = 30.0  # seconds after which a lock that is no longer renewed is taken over


class Saved(NamedTuple):
    """What a file holds: a state, other pytrees by name, and any checkpoint's call in words."""

    state: State
    trees: dict[str, PyTree]
    run: Json


def save(path: str | os.PathLike, state: State) -> None:
    """Write a state, of one trial or of many. An old file gives way only to a whole new one."""
    checks.instance("state", state, State, "result.state")
    if checks.is_traced(state):
        raise ValueError("state cannot be saved under jit or vmap. Return it, and save it outside.")
    with claim(path := as_path("path", path)):
        write(path, {"state": state}, None)


def load(path: str | os.PathLike, like: State | None = None) -> State:
    """The state in a file that `save` or `checkpoint=` wrote, in this release or an earlier one.

    Args:
        path: The file.
        like: A state with as many trials, such as one from `init`. A file from another space or
            algorithm is then refused, and pytree classes of your own are restored.
    """
    state = read(as_path("path", path)).state
    if like is not None:
        checks.instance("like", like, State, "algorithm.init(key, space)")
        origins.check_space(str(path), state.space, like.space)
        like, state = migrate.adopt_search(like, state)
        if not like.summed or (state.summed and state.best.x.dtype == like.best.x.dtype):
            state = origins.match_state(str(path), state, like)
        else:  # `like` knows nothing of the objective, so the file keeps its form and its precision
            origins.check_search(str(path), state, like)
        own = jax.tree.leaves(state.space)
        state = state.replace(space=jax.tree.unflatten(jax.tree.structure(like.space), own))
    # JAX moves it when it is used. It may be for a run on the host.
    with compat.enable_x64(compat.is_x64() or is_double(state.best.x)), placement.on_cpu():
        state = jax.tree.map(jnp.asarray, state)
    return Mode.present().usable(state)


def as_path(name: str, path: object) -> Path:
    return checks.file(name, path, "run.npz")


@contextlib.contextmanager
def claim(path: Path) -> Iterator[None]:
    """Keep others from writing the file. The system lifts the lock when a process dies."""
    place = beside(path, "lock")
    lock: filelock.BaseFileLock = filelock.FileLock(place, timeout=0)
    if is_leased := not _has_flock(place.parent):
        # No other machine can tell whether the owner of a plain marker file is alive.
        lock = filelock.SoftFileLease(place, lease_duration=_LEASE, timeout=1.5 * _LEASE)
    try:
        lock.acquire()
    except filelock.Timeout:
        remedy = "Wait for that to end, or give this one a file of its own."
        raise ValueError(f"{path} is in use by another run. {remedy}") from None
    try:
        yield
    finally:
        if not is_leased:  # a lease removes its own
            with contextlib.suppress(OSError):
                place.unlink()
        lock.release()


def _has_flock(folder: Path) -> bool:
    """Lustre and NFS can be mounted without it."""
    if sys.platform == "win32":
        return True
    import fcntl

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as probe, contextlib.suppress(OSError):
        fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def beside(path: Path, suffix: str) -> Path:
    """A passing file that goes with it, under a name that is nobody else's. A link is followed."""
    return (real := path.resolve()).with_name(f".{real.name}.jaxde-{suffix}")


@contextlib.contextmanager
def replacing(path: Path, checkpoint: Path) -> Iterator[BinaryIO]:
    """Write a checkpoint, or a file that goes with one: whole, and with its permissions."""
    partial, old = beside(checkpoint, "partial"), checkpoint.stat() if checkpoint.exists() else None
    try:
        partial.unlink(missing_ok=True)
        partial.touch(0o666 if old is None else 0o600, exist_ok=False)
        with partial.open("wb") as file:
            if old is not None:
                with contextlib.suppress(OSError, AttributeError):  # not every system has groups
                    os.chown(partial, -1, old.st_gid)
                with contextlib.suppress(OSError):
                    partial.chmod(old.st_mode & 0o7777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path.resolve())
    finally:
        partial.unlink(missing_ok=True)
    # A power cut can undo a new name until its folder is on the disk too.
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot do that
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write(path: Path, trees: dict[str, PyTree], run: Json) -> None:
    """Save pytrees by name, and what `run` says of the call that they come from."""
    arrays: dict[str, PyTree] = {}
    outlines = {name: to_outline(tree, name, arrays) for name, tree in trees.items()}
    header = {"format": "jaxde", "version": VERSION, "trees": outlines, "run": run}
    with replacing(path, checkpoint=path) as file:
        np.savez(file, header=np.bytes_(json.dumps(header)), **arrays)


def read(path: Path) -> Saved:
    """What `write` was given, with NumPy arrays."""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").item())
            if (version := header["version"]) <= VERSION:
                trees = {name: from_outline(one, arrays) for name, one in header["trees"].items()}
                checks.instance("state", trees["state"], State, "a State")
                return Saved(trees.pop("state"), trees, header["run"])
        except MemoryError:
            raise
        except Exception as error:  # damage shows up as any of a dozen kinds
            raise ValueError(
                f"{path} cannot be read: it is cut short, damaged, no .npz file or not one of "
                f"jaxde's ({error!r}). Restore it from a copy, or move it away to start anew."
            ) from error
    raise ValueError(
        f"{path} is in version {version} of the format, and this release knows versions up to "
        f"{VERSION}. Upgrade jaxde."
    )
