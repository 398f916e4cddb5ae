"""Pytrees of variables outside, one flat real vector inside."""

from jaxde._space.discrete import Binary, Choice, Integer, Permutation
from jaxde._space.layout import Box, Space, as_space
from jaxde._space.real import Real, Simplex, Sorted

__all__ = [
    "Binary",
    "Box",
    "Choice",
    "Integer",
    "Permutation",
    "Real",
    "Simplex",
    "Sorted",
    "Space",
    "as_space",
]
