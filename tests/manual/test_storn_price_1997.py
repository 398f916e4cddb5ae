"""A quick subset of the 1997 tables, and the harness that prints them."""

import dataclasses
import functools
import math

import numpy as np
import pytest
import storn_price_1997 as paper
import tables

from jaxde import problems

ROWS = {row.label: row for table in paper.PUBLISHED for row in paper.rows_of(table)}


@functools.cache
def measured(label, trials):
    return tables.measure(dataclasses.replace(ROWS[label], trials=trials))


def test_every_problem_has_its_row():
    assert list(ROWS) == list(problems.storn_price_1997())


# A row of each table.
@pytest.mark.slow
@pytest.mark.core
@pytest.mark.device
@pytest.mark.parametrize(("label", "trials"), [("f2", 1000), ("f11 D30", 10), ("f26", 1000)])
def test_the_count_is_within_15_percent_of_the_published_one(label, trials):
    assert measured(label, trials).ratio == pytest.approx(1, abs=0.15)
    assert measured(label, trials).success > 0.95


@pytest.mark.slow
def test_jax_random_gives_the_same_distribution_of_counts():
    own = measured("f26", 1000)
    other = tables.measure(paper.with_jax_draws(own.row))
    assert not np.array_equal(own.evaluations, other.evaluations)
    assert abs(paper.z_score(own, other)) < 4
    assert own.error == pytest.approx(other.error, rel=0.15)


@pytest.mark.slow
def test_a_trial_that_runs_into_the_cap_is_a_failure():
    whole = measured("f26", 1000)
    capped = tables.measure(dataclasses.replace(whole.row, cap=660))
    assert 0 < capped.success < 1
    np.testing.assert_array_equal(capped.evaluations, whole.evaluations[whole.evaluations <= 660])


@pytest.mark.slow
def test_an_exact_count_lies_anywhere_in_the_last_generation():
    whole = measured("f26", 1000)
    exact = tables.measure(dataclasses.replace(whole.row, trials=200, exact=True))
    assert set(whole.evaluations[:200] - exact.evaluations) == set(range(20))


@pytest.mark.slow
def test_katsuura_in_32_bits_has_the_published_count():
    (row,) = [row for row in paper.other_readings() if row.label.startswith("f12 D10")]
    measurement = tables.measure(dataclasses.replace(row, trials=20))
    assert measurement.success > 0.9 and measurement.within(0.05)


def test_statistics_are_over_the_successes():
    row = dataclasses.replace(ROWS["f1"], published=1000, trials=4)
    one, other = (tables.Measurement(row, np.array(n)) for n in ([1000, 1400], [550, 850]))
    assert one.cells() == ("f1", "1,000", "1,200", "200", "1.20", "50.0%", "4")
    assert one.within(0.25) and not one.within(0.15) and not other.within(0.25)
    assert paper.z_score(one, other) == pytest.approx(2)


def test_a_row_without_successes_is_a_miss(capsys):
    none = tables.Measurement(ROWS["f1"], np.array([], int))
    assert math.isnan(none.mean)
    assert none.cells()[2:6] == ("-", "-", "-", "0.0%")
    tables.print_summary([none, tables.Measurement(ROWS["f2"], np.array([654]))])
    assert (
        "1 of 2 rows are within 15% of the published count. The rest: f1."
        in capsys.readouterr().out
    )


@pytest.mark.slow
def test_the_example_prints_the_rows_asked_for(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["example", "f26", "--compare-draws"])
    paper.main()
    header, _, row = (line for line in capsys.readouterr().out.splitlines() if line[:1] == "|")
    assert row.startswith("| f26 | 650 | ")
    assert row.count("|") == header.count("|") == 11


def test_the_example_refuses_an_unknown_row(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["example", "f30"])
    with pytest.raises(SystemExit):
        paper.main()
    assert "no such rows: f30. Choose from: f1, f2" in capsys.readouterr().err
