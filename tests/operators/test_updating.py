import numpy as np
import pytest

import jaxde
from jaxde import operators


def asks(lab, updating, count):
    """The candidates of a run in which each is the best member less 1, and the rows they fill."""
    algorithm = jaxde.DE(
        population_size=3,
        start=operators.Given([[70.0], [80], [90]]),
        mutation=lambda draws, pool: pool.best - 1 + 0 * pool.targets,
        updating=updating,
    )

    def turn(state):
        x, state = algorithm.ask(state)
        return x[:, 0], algorithm.tell(state, x[:, 0])

    state, asked = lab.jit(lambda: algorithm.init(0, jaxde.Real(0, 100, 1)))(), []
    turn = lab.jit(turn)
    while len(asked) < count:
        x, state = turn(state)
        asked += x.tolist()
    assert (state.nfev, state.generation) == (count, count // 3)
    return asked, np.ravel(state.search.members.x).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("updating", "candidates", "members"),
    [
        (operators.Updating(), [69, 69, 69, 68, 68, 68], [68, 68, 68]),
        (operators.Sequential(), [69, 68, 67, 66, 65, 64], [66, 65, 64]),
        (operators.Sequential(2), [69, 68, 67, 66, 65, 64], [68, 66, 64]),
        (operators.Sequential(4), [69, 68, 67, 66, 65, 64], [66, 64, 90]),
    ],
)
def test_how_soon_a_winner_is_seen_and_whose_turn_it_is(lab, updating, candidates, members):
    assert asks(lab, updating, 9) == ([70, 80, 90, *candidates], members)
