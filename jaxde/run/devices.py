"""The mesh, and keeping its processes in step."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxde import checks


def as_mesh(mesh: Any) -> Mesh | None:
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
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * mesh.devices.ndim)


def within(mesh: Mesh | None) -> contextlib.AbstractContextManager:
    """Put the mesh in the place of any that the caller has set."""
    if mesh is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh)


def is_shared(mesh: Mesh | None) -> bool:
    """Whether several processes make the run together."""
    return mesh is not None and mesh.is_multi_process


def is_first(mesh: Mesh | None) -> bool:
    return not is_shared(mesh) or jax.process_index() == 0


def replicated(mesh: Mesh | None, tree: Any) -> Any:
    """Inside a program: whole on every device."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def fetched(mesh: Mesh | None, tree: Any) -> Any:
    """Whole on the host of every process."""
    if not is_shared(mesh):
        return jax.device_get(tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def greatest(mesh: Mesh | None, *values: int) -> list[int]:
    """Each value's greatest over the processes, which must decide alike or wait for ever."""
    if not is_shared(mesh):
        return list(values)
    return fetched(mesh, np.array([values], np.int32)).max(axis=0).tolist()
