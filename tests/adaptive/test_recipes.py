"""The published adaptive DEs, at work."""

import adaptive_table
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators, problems

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def turned(x, turn, ripple):
    z = jnp.matmul(turn, x - 0.3)
    valley = jnp.sum(10 ** jnp.linspace(0, 4, 10) * z**2)
    return jnp.where(ripple, problems.rastrigin(10).fun(z), valley)


def successful_CR(state):
    traits = state.search.members.traits
    return traits["CR"].mean() if traits else state.search.report.CR


def learned_CR(algorithm):
    """Its course on a separable function with many minima, and in a rotated valley."""
    for args in (np.eye(10), 1), (TURN, 0):
        options = {"trials": 16, "max_generations": 300, "history": successful_CR, "args": args}
        runs = jaxde.minimize(turned, [(-5, 5)] * 10, algorithm=algorithm, **options)
        yield np.asarray(runs.history).mean(axis=0)


@pytest.mark.slow
def test_evolved_CR_ends_higher_on_a_rotated_function():
    # Its own mutation scatters it widely, so selection only tilts it.
    separable, rotated = learned_CR(jaxde.DE(population_size=40, control=operators.Evolved()))
    assert rotated[100:].mean() > separable[100:].mean() + 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        jaxde.JDE(population_size=40),
        jaxde.SaDE(period=20),
        jaxde.JADE(population_size=40),
        jaxde.SHADE(population_size=40, slots=10),
    ],
    ids=["JDE", "SaDE", "JADE", "SHADE"],
)
def test_CR_falls_on_a_separable_function_and_rises_on_a_rotated_one(algorithm):
    separable, rotated = learned_CR(algorithm)
    # A quarter of SaDE's candidates have no crossover, which counts as CR = 1.
    assert separable[60:100].mean() < separable[1] - 0.1
    assert rotated[200:].mean() > max(0.6, separable[60:100].mean() + 0.25)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", ["SHADE(winners=True)", "JADE()"])
@pytest.mark.parametrize("function", ["sphere", "rastrigin", "ackley"])
def test_table_3_of_tanabe_and_fukunaga_2013(x64, name, function):
    mean, deviation = adaptive_table.published(name, function)
    trials = 192 if function == "rastrigin" else 24  # its deviation is the narrowest
    assert abs(np.median(adaptive_table.errors(name, function, trials)) - mean) <= deviation


@pytest.mark.slow
def test_lshade_has_the_published_number_of_generations():
    problem = problems.shifted(problems.rastrigin(10))
    result = jaxde.minimize(
        problem.fun, problem.space, algorithm=jaxde.LSHADE(), max_evaluations=100_000
    )
    assert abs(result.nit + 1 - 2163) <= 2
    assert 100_000 - 4 < result.nfev <= 100_000
    assert result.state.search.size == 4
    assert result.fun < 1e-4


def scanned(algorithm, fun, generations, record):
    def generation(state, _):
        state = jaxde.step(algorithm, fun, state)
        return state, record(state)

    state = algorithm.init(0, [(-5, 5)] * 10, max_generations=generations, outcome=0.0)
    return jax.lax.scan(generation, state, length=generations)


@pytest.mark.slow
def test_jso_keeps_to_its_limits_early_on():
    def record(state):
        settings = algorithm.ask(state)[1].pending.notes
        return settings["F"].max(), settings["CR"].min()

    algorithm = jaxde.JSO()
    state, (F, CR) = scanned(algorithm, lambda x: turned(x, TURN, 0), 600, record)
    assert F[:355].max() == pytest.approx(0.7) and F[365:].max() == 1
    assert CR[:145].min() == pytest.approx(0.7) and CR[:295].min() >= np.float32(0.6)
    assert state.fun < 1e-4


@pytest.mark.slow
def test_lsrtde_sets_F_by_the_rate_of_success():
    state, report = scanned(
        jaxde.LSRTDE(), lambda x: turned(x, TURN, 0), 600, lambda state: state.search.report
    )
    rate = report.accepted[1:-1] / report.tried[1:-1]
    # The mean is over the living members, each of which draws with a deviation of 0.02.
    errors = (report.F[2:] - 0.4 - 0.25 * np.tanh(5 * rate)) / (0.02 / np.sqrt(report.tried[2:]))
    assert np.abs(errors).max() < 6 and abs(errors.mean()) < 0.2 and 0.85 < errors.std() < 1.15
    assert state.fun < 1e-4
    assert state.search.memory[0].top.cost[0] == state.fun


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [jaxde.LSHADE, jaxde.JSO, jaxde.LSRTDE])
def test_a_method_that_plans_by_the_budget_asks_for_one(recipe):
    with pytest.raises(ValueError, match="Pass max_evaluations or max_generations"):
        recipe().init(0, [(0, 1)] * 2)


@pytest.mark.parametrize("recipe", [jaxde.JDE, jaxde.SHADE, jaxde.Auto])
def test_an_adaptive_method_refuses_a_fixed_F(recipe):
    with pytest.raises(TypeError, match="chooses F by itself"):
        recipe(F=0.5)
