import numpy as np
import pytest
from scipy import optimize

from jaxde.scipy import differential_evolution


@pytest.mark.parametrize(("success", "x"), [(True, 1 + 1e-9), (False, 1)])
def test_a_polish_that_succeeds_is_kept_though_rounding_breaks_an_equality(success, x):
    def polish(func, start, **_):
        end = np.array([1 + 1e-9, 0])
        return optimize.OptimizeResult(x=end, fun=func(end), success=success)

    one = optimize.LinearConstraint([1, 0], 1, 1)
    options = {"constraints": one, "x0": [1, 2], "maxiter": 0, "polish": polish, "rng": 0}
    result = differential_evolution(lambda x: float(x[1]) ** 2, [(-5, 5)] * 2, **options)
    assert result.x.tolist() == [x, 0 if success else 2]
