import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxde import DE, Real
from jaxde import operators as op
from jaxde.extend import Fitness


def test_shrinking_is_linear_and_drops_the_worst(lab):
    def shrink(_):
        part, x = op.LinearShrinking(2), np.arange(6)[:, None]
        pool = lab.pool(x, [3, 9, 1, 8, 2, 0], generation=50, generations=100).replace(capacity=6)
        return part(pool), part.survivors(pool, 4).x

    size, x = lab.once(shrink)
    assert size == 4
    assert x[:4, 0].tolist() == [0, 2, 4, 5]


@pytest.mark.parametrize("rows", [12, 18, 90, 180, 466, 1800, 18_000])
def test_a_shrinking_population_computes_few_dead_rows(rows):
    stages, budget = op.LinearShrinking().stages(rows, 10), 600 * rows
    counted = computed = 0
    while counted < budget:
        size = int(rows + (4 - rows) * counted / budget + 0.5)
        counted, computed = counted + size, computed + min(s for s in stages if s >= size)
    assert computed <= 1.3 * counted


def test_an_energetic_cut_leaves_the_members_below_the_threshold(lab):
    def cut(part, **pool):
        pool = lab.pool(np.zeros((10, 1)), [0, 1, 2, 3, 4, 5, 6, 7, 10, np.inf], **pool)
        return part(pool.replace(memories={part: 0}))

    def sizes_and_expected(_):
        return [
            (cut(op.Energetic(4, K=0.5)), 6),
            (cut(op.Energetic(4, K=0.25)), 8),
            (cut(op.Energetic(4, K=0.5), size=8), 4),
            (cut(op.Energetic(6, K=1)), 4),
            (cut(op.Energetic(6, K=1, floor=5)), 5),
            (cut(op.Energetic(8, K=0.5), size=8), 8),
            (cut(op.Energetic(4, K=optax.linear_schedule(0.5, 0, 2)), generation=2), 8),
        ]

    np.testing.assert_array_equal(*np.transpose(lab.once(sizes_and_expected)))


def test_the_threshold_is_on_the_violation_while_a_member_is_infeasible(lab):
    def cut(_):
        part, merit = op.Energetic(4), Fitness(jnp.arange(6.0), jnp.array([9.0, 0, 0, 1, 4, 2]))
        return part(lab.pool(np.zeros((6, 1))).replace(merit=merit, memories={part: 0}))

    assert lab.once(cut) == 5


@pytest.mark.slow
def test_a_cut_comes_after_a_candidate_for_each_living_member(lab):
    algorithm = DE(
        population_size=8,
        start=op.Given(np.arange(8.0)[:, None]),
        mutation=lambda draws, pool: pool.targets,
        updating=op.Sequential(),
        resize=op.Energetic(4, K=0.2),
    )

    def turn(state, _):
        x, state = algorithm.ask(state)
        state = algorithm.tell(state, x[:, 0])
        return state, state.search.size

    sizes = lab.jit(
        lambda: jax.lax.scan(turn, algorithm.init(0, Real(0, 9, 1), outcome=0.0), length=40)[1]
    )()
    assert sizes.tolist() == [8] * 15 + [6] * 6 + [5] * 5 + [4] * 14
