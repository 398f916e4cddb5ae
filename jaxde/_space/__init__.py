"""Pytrees of variables outside, one flat real vector inside."""

from jaxde._space.choice import Choice
from jaxde._space.layout import Box, Space, as_space
from jaxde._space.variables import Binary, Integer, Permutation, Real, Simplex, Sorted
