"""A way in from SciPy: change the import, and nothing else."""

from jaxde.scipy.interface import differential_evolution

__all__ = ["differential_evolution"]
