"""A few rows of the books' tables. The examples print them all."""

import dataclasses

import feoktistov_tables
import price_tables
import pytest
from tables import measure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "label", "trials"),
    [
        (price_tables.table_2_4, "permutation, 12 members", 10),
        (price_tables.table_2_8, "dither", 8),
        (feoktistov_tables.table_6, "ellipsoid, 20 steps", 3),
    ],
)
def test_a_published_count(table, label, trials):
    (row,) = [row for row in table() if row.label == label]
    measurement = measure(dataclasses.replace(row, trials=trials))
    assert measurement.success >= 0.9
    assert measurement.within(0.1)
