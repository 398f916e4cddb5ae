"""Pytrees of variables outside, one flat real vector inside."""

from jaxde.space.discrete import Binary, Choice, Integer, Permutation
from jaxde.space.layout import Box, Space, as_space
from jaxde.space.real import Real

__all__ = ["Binary", "Box", "Choice", "Integer", "Permutation", "Real", "Space", "as_space"]
