"""Pytrees of variables outside, one flat real vector inside."""

from jaxde.space.discrete import Binary, Choice, Integer, Permutation
from jaxde.space.layout import Box, Space, as_space
from jaxde.space.real import Real, Simplex, Sorted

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
