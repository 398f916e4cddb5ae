"""Values that a plain conversion to floats would change: masked ones, dates, complex numbers."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Outcome, Real, on_host

BOX = [(-5, 5)] * 2


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": Real(0, 1, 2), "x0": np.ma.array([0.5, 0.5], mask=[0, 1])}, "masked"),
        ({"space": np.ma.masked_equal([(0, 1), (0, 9)], 9)}, "masked"),
        ({"space": [tuple(np.array(["2020", "2021"], "datetime64[D]"))]}, "origin and a unit"),
        ({"space": [tuple(pd.to_datetime(["2020", "2021"]))]}, "origin and a unit"),
        ({"space": np.array([(0, 1 + 1j)])}, "pair"),
        ({"args": (np.ma.masked_equal([1.0, 9.0], 9),)}, r"args\[0\] has masked"),
        ({"x0": [2**32 + 1, 0]}, "x0 must lie in the space"),
        ({"x0": np.array([1j, 0])}, "x0 must be made of numbers"),
        ({"target": np.timedelta64(1, "s")}, "target must be one number"),
    ],
)
def test_what_a_conversion_would_change_is_refused(quick, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        quick(bowl, **options)


def undefined_on_the_left(x):
    return np.ma.masked if x[0] < 0 else 1 + bowl(x)


@pytest.mark.slow
def test_a_masked_cost_is_the_worst(quick):
    def rows(x):
        return np.ma.masked_where(x[:, 0] < 0, 1 + ((x - 1) ** 2).sum(axis=1))

    def limited(x):
        return Outcome(x[0], inequality=np.ma.masked if x[0] < 1 else -1.0)

    for fun in undefined_on_the_left, jaxde.batched(rows), limited:
        assert quick(on_host(fun)).x[0] == pytest.approx(1, abs=1e-2)

    x, state = jax.jit(quick.algorithm.ask)(quick.algorithm.init(0, BOX))
    x = np.asarray(x)
    for costs in rows(x), [undefined_on_the_left(point) for point in x]:
        assert (np.isinf(quick.algorithm.tell(state, costs).costs) == (x[:, 0] < 0)).all()
    buffer = jaxde.Buffer(quick.algorithm, quick.algorithm.init(0, BOX))
    buffer.tell(buffer.ask()[0], np.ma.masked)
    assert buffer.state.fun == np.inf


@pytest.mark.slow
def test_so_is_one_of_several_costs(quick):
    fun = on_host(lambda x: (undefined_on_the_left(x), x[1]))
    front = quick.pareto(fun, BOX, max_generations=3)
    assert (front.x[front.mask, 0] >= 0).all()
