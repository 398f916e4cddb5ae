"""A study on a suite, as one program."""

import numpy as np
import pytest

import jaxde
from jaxde import problems, stats


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.versions
def test_a_study_solves_each_instance_in_float64(accelerator):
    suite = [problems.bbob(function, 2, instance) for function in (1, 5) for instance in (1, 2)]
    options = {"trials": 3, "max_evaluations": 3000, "progress": False}
    study = stats.compare(
        jaxde.DE(population_size=20, repair=jaxde.operators.clip), suite, **options
    )
    assert [row["successes"] for row in study.rows] == [6, 6]
    for problem in suite:
        runs = study.results[problem.name]["DE"]
        np.testing.assert_allclose(runs.x, [problem.solution] * 3, atol=1e-4)
        np.testing.assert_allclose(runs.fun, [problem.fun(x) for x in runs.x], rtol=1e-13)
