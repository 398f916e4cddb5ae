"""The device in use: JAX's default one, which a run moves to where its data are."""

import contextlib
from contextlib import AbstractContextManager

import jax

from jaxde import checks


def platform() -> str:
    """`jax.default_backend()` alone would ignore `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_on_cpu() -> bool:
    return platform() == "cpu"


def device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_chosen() -> bool:
    """Whether the device in use was asked for, and is not just the first that JAX found."""
    return jax.config.jax_default_device is not None  # type: ignore[attr-defined]


def is_committed(leaf: object) -> bool:
    """Whether it is an array that was put on its devices, so that JAX computes there."""
    return isinstance(leaf, jax.Array) and not checks.is_traced(leaf) and leaf.committed


def on_cpu(wanted: bool = True) -> AbstractContextManager:
    """Keep off the accelerator, of which JAX takes most of the memory with its first array."""
    if wanted and not is_on_cpu():
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def beside(array: object) -> AbstractContextManager:
    """For reading a result: on the CPU, if that is where it lies."""
    if not isinstance(array, jax.Array):
        return on_cpu()
    return on_cpu(not checks.is_traced(array) and {d.platform for d in array.devices()} == {"cpu"})
