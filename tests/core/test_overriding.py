"""An algorithm with an `ask` or a `tell` of its own."""

import numpy as np
import pytest

import jaxde
from jaxde import DE

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


class Upside(DE):
    def tell(self, state, costs):
        return super().tell(state, costs.replace(cost=-costs.cost))


class Shifted(DE):
    def ask(self, state):
        candidates, state = super().ask(state)
        return candidates + 1, state


@pytest.mark.slow
def test_the_loop_calls_an_algorithms_own_ask_and_tell(quick):
    for algorithm, best in (Upside(), -5), (Shifted(), 0):
        result = quick(bowl, algorithm=algorithm, max_generations=60)
        np.testing.assert_allclose(result.x, best, atol=1e-2)


def test_an_ask_or_a_tell_that_a_wrapper_passes_over_is_told():
    for wrap in jaxde.Restarts, lambda a: jaxde.Islands(a, 2), lambda a: jaxde.Alternating(a, DE()):
        with pytest.warns(UserWarning, match="Shifted.ask has no effect.*propose"):
            wrap(Shifted())
        with pytest.warns(UserWarning, match="Upside.tell has no effect.*update"):
            wrap(Upside())
