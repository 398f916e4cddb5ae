"""Objectives that JAX cannot trace: NumPy code, or another program."""

from jaxde.host.objective import on_host

__all__ = ["on_host"]
