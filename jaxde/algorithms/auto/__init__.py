"""The default algorithm. See docs/adaptive.md."""

from jaxde.algorithms.auto.recipe import Auto
