import jax
import pytest

import jaxde
from jaxde import operators


@jax.jit
def run(updating):
    """Three generations in which each candidate is the best member less 1."""
    algorithm = jaxde.DE(
        "rand/1/none",
        population_size=3,
        start=operators.Given([[70.0], [80], [90]]),
        mutation=lambda draws, pool: pool.best - 1 + 0 * pool.targets,
        updating=updating,
    )

    def turn(state, _):
        x, state = algorithm.ask(state)
        return algorithm.tell(state, x[:, 0]), x

    state = algorithm.init(0, jaxde.Real(0, 100, 1), outcome=0.0)
    return jax.lax.scan(turn, state, length=3 * state.turns)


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
def test_how_soon_a_winner_is_seen_and_whose_turn_it_is(updating, candidates, members):
    state, asked = jax.device_get(run(updating))
    assert (state.nfev, state.generation) == (9, 3)
    assert asked.ravel().tolist() == [70, 80, 90, *candidates]
    assert state.search.members.x.ravel().tolist() == members
