import tracemalloc

import jax
import numpy as np
import pytest

from jaxde import stats

LINE = np.linspace([0, 1], [1, 0], 3001)
STEP = 1 / 3000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (lambda points: stats.igd(points, LINE), 2**0.5),
        (lambda points: stats.gd(points, LINE), 2**0.5),
        (lambda points: stats.maximum_error(points, LINE), 2**0.5),
        (lambda points: stats.error_ratio(points, LINE, 1.0), 1),
        (lambda points: stats.coverage(points[:1501] - 1.0001 + 1e-5, LINE), 1501 / 3001),
        (lambda points: stats.front_spread(points, LINE), 4 / (4 + 2 * 3001 * STEP)),
        (stats.spacing, 0),
    ],
)
def test_no_matrix_of_all_pairs_is_made(measure, expected):
    tracemalloc.start()
    try:
        value, peak = measure(LINE + 1), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert value == pytest.approx(expected, abs=1e-9) and peak < len(LINE) ** 2
    assert jax.jit(measure)(LINE + 1) == pytest.approx(expected, abs=1e-3)
