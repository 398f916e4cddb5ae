import math

import numpy as np
import optax
import pytest
from scipy import stats

import jaxde
from jaxde import operators
from jaxde.operators.parameters import sample

LAWS = [
    (("uniform", 0.9, 0.4), stats.uniform(0.7, 0.4)),
    (("normal", 0.5, 0.3), stats.norm(0.5, 0.3)),
    (("cauchy", 0.5, 0.1), stats.cauchy(0.5, 0.1)),
    (("log-normal", 0.9, 0.4), stats.lognorm(0.4, scale=0.9 * math.exp(-0.08))),
    (("power", 0.8), stats.powerlaw(4)),
]


@pytest.mark.parametrize(("arguments", "law"), LAWS, ids=[row[0][0] for row in LAWS])
def test_dither_draws_for_each_candidate_and_jitter_for_each_coordinate(lab, arguments, law):
    parts = operators.Dither(*arguments), operators.Jitter(*arguments)
    dither, jitter = lab.call(lambda *both: [one(*both) for one in parts], np.zeros((2, 3)))
    assert (dither.shape[1:], jitter.shape[1:]) == ((2,), (2, 3))
    lab.assert_law(dither, law)
    lab.assert_law(jitter, law)
    assert abs(stats.spearmanr(jitter[:, 0, 0], jitter[:, 0, 1]).statistic) < 0.05
    assert (law.median() if arguments[0] == "cauchy" else law.mean()) == pytest.approx(arguments[1])


def test_a_pair_is_a_uniform_range(lab):
    drawn = lab.call(lambda draws, pool: sample((0.5, 1.0), draws, pool), np.zeros((2, 3)))
    lab.assert_law(drawn, stats.uniform(0.5, 0.5))


@pytest.mark.slow
def test_f_and_cr_follow_optax_schedules_from_the_first_mutation_on(lab):
    algorithm = jaxde.DE(
        population_size=4,
        F=optax.linear_schedule(0.3, 0.5, 2),
        CR=optax.exponential_decay(1.0, 1, 0.5),
    )
    step = lab.jit(lambda state: jaxde.step(algorithm, lambda x: x.sum(), state))
    state, used = step(lab.jit(lambda: algorithm.init(0, jaxde.Real(0, 1, 2), outcome=0.0))()), []
    for _ in range(4):
        state = step(state)
        used.append((state.search.report.F, state.search.report.CR))
    np.testing.assert_allclose(used, [(0.3, 1), (0.4, 0.5), (0.5, 0.25), (0.5, 0.125)], rtol=1e-6)
