"""First populations: `start(draws, context, rows)` returns a matrix with a member in each row."""

from jax import Array

from jaxde.draws import Draws
from jaxde.operators.population import Context


def uniform(draws: Draws, context: Context, rows: int) -> Array:
    """Independent points, uniform in the starting range."""
    box = context.box
    return draws.uniform((rows, len(box.low)), box.start_low, box.start_high)
