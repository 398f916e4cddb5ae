"""The devices of a run, and keeping their processes in step."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxde._base import checks, compat, placement
from jaxde._base.types import PyTree, T

Run = Callable[[], tuple[T, object]]  # it returns a result, and the inputs that this follows from


def as_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices, with the placing of arrays left to the compiler."""
    if mesh is None:
        return None
    checks.instance("mesh", mesh, Mesh, 'jax.sharding.Mesh(jax.devices(), "devices")')
    processes = {device.process_index for device in mesh.devices.flat}
    if mesh.empty or processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError(
            f"mesh must have devices of this process alone or of every process; got {mesh}. Make "
            "it from jax.local_devices() or jax.devices()."
        )
    return _automatic(mesh)


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * mesh.devices.ndim)


def use_device(mesh: Mesh | None, inputs: object) -> contextlib.AbstractContextManager:
    """Make a device of the mesh the default, or else one that holds inputs by the user's wish."""
    if mesh is not None:
        return jax.default_device(mesh.local_devices[0])
    for array in filter(placement.is_committed, jax.tree.leaves(inputs)):
        return jax.default_device(min(array.sharding.addressable_devices, key=lambda d: d.id))
    return contextlib.nullcontext()


def uncommit(array: jax.Array) -> jax.Array:
    """Free to follow the run, which could not take inputs that are placed on different devices."""
    if not placement.is_committed(array):
        return array
    if not jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jnp.asarray(np.asarray(array))
    words = uncommit(jax.random.key_data(array))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))


def outside_mesh(run: Run[T]) -> Run[T]:
    """The same run, whatever mesh the caller has set."""
    ambient = jax.sharding.get_abstract_mesh()

    def without_mesh() -> tuple[T, object]:
        if ambient.manual_axes:
            return _on_each_shard(run), None
        with compat.without_mesh(checks.is_under_jit()):
            result = run()[0]
        return jax.tree.map(_on_the_ambient_mesh, result) if ambient.explicit_axes else result, None

    return run if ambient.empty else without_mesh


def _on_the_ambient_mesh(leaf: T) -> T:
    """The caller's code can use only arrays on its own mesh."""
    is_typed = isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty
    return compat.reshard(leaf, PartitionSpec()) if is_typed else leaf


def _on_each_shard(run: Run[T]) -> T:
    """In the caller's `shard_map` a loop must know beforehand which values differ between devices.

    So that check is turned off, and the result is marked to differ wherever an input does.
    """
    if not compat.can_nest_shard_map():
        return _run_with_check(run)
    axes: set[str] = set()

    def unchecked() -> T:
        result, inputs = run()
        for leaf in jax.tree.leaves(inputs):
            axes.update(compat.varying_axes(leaf))
        return result

    whole = PartitionSpec()
    nested = jax.shard_map(
        unchecked, in_specs=(), out_specs=whole, axis_names=set(), check_vma=False
    )
    result = jax.jit(nested)()
    return compat.as_varying(result, tuple(axes)) if axes else result


def _run_with_check(run: Run[T]) -> T:
    """Where only the caller can turn that check off."""
    try:
        return run()[0]
    except TypeError as error:
        if "manual axis types" not in str(error):
            raise
        raise TypeError(
            f"with JAX {jax.__version__}, a run on data that differ between the devices of a "
            "shard_map needs shard_map(..., check_vma=False). Versions up to 0.12.0 do without."
        ) from error


def place(mesh: Mesh | None, tree: T) -> T:
    """With the arrays that the user has put on devices where the run can use them."""

    def move(leaf: PyTree) -> PyTree:
        if checks.is_traced(leaf) and (own := jax.typeof(leaf).sharding.mesh).explicit_axes:
            types = dict.fromkeys(own.explicit_axes, AxisType.Auto)
            with compat.use_abstract_mesh(automatic := own.update_axis_types(types)):
                return compat.reshard(leaf, NamedSharding(automatic, PartitionSpec()))
        if not placement.is_committed(leaf):
            return leaf
        sharding = leaf.sharding
        if mesh is not None:
            source = np.asarray(leaf) if is_shared(mesh) and leaf.is_fully_addressable else leaf
            return jax.device_put(source, NamedSharding(mesh, PartitionSpec()))
        if isinstance(sharding, NamedSharding) and sharding.mesh.explicit_axes:
            concrete = cast(Mesh, sharding.mesh)
            return jax.device_put(leaf, NamedSharding(_automatic(concrete), sharding.spec))
        return leaf

    return jax.tree.map(move, tree)


def without_empty_constants(tree: T) -> T:
    """The caller's `shard_map` would take them as inputs, on which JAX 0.11.2 crashes."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def remake(leaf: PyTree) -> PyTree:
        is_empty = isinstance(leaf, np.ndarray | jax.Array) and not leaf.size
        return jnp.zeros(leaf.shape, leaf.dtype) if is_empty else leaf

    return jax.tree.map(remake, tree)


def is_shared(mesh: Mesh | None) -> bool:
    """Whether several processes make the run together."""
    return mesh is not None and mesh.is_multi_process


def replicate(mesh: Mesh | None, tree: T) -> T:
    """Inside a program: whole on every device."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def fetch(mesh: Mesh | None, tree: T) -> T:
    """Whole on the host of every process."""
    if not is_shared(mesh):
        return jax.device_get(tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def max_over_processes(mesh: Mesh | None, *values: int) -> list[int]:
    """Each value's greatest over the processes, which must decide alike or wait for ever."""
    if not is_shared(mesh):
        return list(values)
    return fetch(mesh, np.array([values], np.int32)).max(axis=0).tolist()


@contextlib.contextmanager
def fail_together(mesh: Mesh | None, what: str) -> Iterator[None]:
    """If the block raises in any process, it does in all."""
    try:
        yield
    except BaseException:
        max_over_processes(mesh, True)
        raise
    if max_over_processes(mesh, False)[0]:
        raise RuntimeError(f"{what} failed in another process; see its output.")


@dataclasses.dataclass(frozen=True)
class Processes:
    """Those of a mesh, each of which runs the whole search and some of the calls on the host."""

    mesh: Mesh | None

    def own(self, count: int) -> slice:
        ends = (count * (jax.process_index() + k) // jax.process_count() for k in (0, 1))
        return slice(*ends)

    def merge(self, table: T, filled: np.ndarray, error: BaseException | None) -> T:
        with fail_together(self.mesh, "fun"):
            if error is not None:
                raise error
        tables, masks = fetch(self.mesh, jax.tree.map(lambda a: a[None], (table, filled)))
        rows = masks.argmax(axis=0), *np.indices(filled.shape)
        return jax.tree.map(lambda a: a[rows], tables)
