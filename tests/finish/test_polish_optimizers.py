"""The optimizers that a polish takes, and the budget that they need."""

import optax
import pytest

import jaxde
from jaxde import on_host

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_a_polish_takes_a_step_or_says_that_it_cannot(quick):
    result = quick(bowl, polish=optax.lbfgs(), max_evaluations=200)
    assert result.fun < 1e-8 and result.nfev <= 200
    for polish, fun in (optax.lbfgs(), bowl), (True, on_host(bowl)):
        with pytest.raises(ValueError, match=r"for one step.*max_evaluations"):
            quick(fun, jaxde.Real(-5, 5, 6), polish=polish, max_evaluations=50)


@pytest.mark.slow
def test_optimizers_that_need_more_than_a_gradient(quick):
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True)
    for optimizer in optax.lookahead(optax.sgd(0.1), 2, 0.5), sam:
        with pytest.raises(ValueError, match=r"cannot use this optimizer.*optax.adam"):
            quick(bowl, polish=optimizer)
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))
    assert quick(bowl, polish=sam, max_generations=0).fun < 1e-6
