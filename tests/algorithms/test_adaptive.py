"""The published adaptive DEs, at work."""

import functools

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
        options = {"trials": 4, "max_generations": 300, "history": successful_CR, "args": args}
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
    [jaxde.JDE(population_size=40), jaxde.SaDE(period=20), jaxde.JADE(population_size=40)],
    ids=["JDE", "SaDE", "JADE"],
)
def test_CR_falls_on_a_separable_function_and_rises_on_a_rotated_one(algorithm):
    separable, rotated = learned_CR(algorithm)
    # A quarter of SaDE's candidates have no crossover, which counts as CR = 1.
    assert separable[60:100].mean() < separable[1] - 0.1
    assert rotated[200:].mean() > max(0.6, separable[60:100].mean() + 0.25)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "function", "batches"),
    [
        ("SHADE(winners=True)", "sphere", 1),
        ("SHADE(winners=True)", "ackley", 3),
        ("SHADE(winners=True)", "rastrigin", 6),
        ("JADE()", "sphere", 1),
        ("JADE()", "ackley", 2),
    ],
)
def test_table_3_of_tanabe_and_fukunaga_2013(x64, name, function, batches):
    bound, generations, *_ = adaptive_table.TABLE[function]
    run = functools.partial(
        jaxde.minimize,
        adaptive_table.cost,
        jaxde.Real(-bound, bound, shape=30),
        algorithm=adaptive_table.ALGORITHMS[name],
        args=(list(adaptive_table.TABLE).index(function),),
        max_generations=generations,
        trials=8,  # one compilation, and more batches where the published deviation is narrow
    )
    mean, deviation = adaptive_table.published(name, function)
    assert abs(np.median([run(key=key).fun for key in range(batches)]) - mean) <= deviation


def scan(algorithm, fun, generations, record, **budget):
    def generation(state, _):
        state = jaxde.step(algorithm, fun, state)
        return state, record(state)

    def run():
        limits = budget or {"max_generations": generations}
        state = algorithm.init(0, [(-5, 5)] * 10, outcome=0.0, **limits)
        return jax.lax.scan(generation, state, length=generations)

    return jax.device_get(jax.jit(run)())


@pytest.mark.slow
def test_lshade_has_the_published_number_of_generations():
    fun = functools.partial(turned, turn=np.eye(10), ripple=1)
    state, nfev = scan(jaxde.LSHADE(), fun, 2170, lambda state: state.nfev, max_evaluations=100_000)
    assert abs(np.sum(nfev <= 100_000) - 2163) <= 2
    assert state.search.size == 4 and state.fun < 1e-4


@pytest.mark.slow
def test_jso_keeps_to_its_limits_early_on():
    def record(state):
        settings = algorithm.ask(state)[1].pending.notes
        return settings["F"].max(), settings["CR"].min()

    algorithm = jaxde.JSO()
    state, (F, CR) = scan(algorithm, lambda x: turned(x, TURN, 0), 600, record)
    assert F[:355].max() == pytest.approx(0.7) and F[365:].max() == 1
    assert CR[:145].min() == pytest.approx(0.7) and CR[:295].min() >= np.float32(0.6)
    assert state.fun < 1e-4


@pytest.mark.slow
def test_lsrtde_sets_F_by_the_rate_of_success():
    state, report = scan(
        jaxde.LSRTDE(), lambda x: turned(x, TURN, 0), 600, lambda state: state.search.report
    )
    rate = report.accepted[1:-1] / report.tried[1:-1]
    # The mean is over the living members, each of which draws with a deviation of 0.02.
    errors = (report.F[2:] - 0.4 - 0.25 * np.tanh(5 * rate)) / (0.02 / np.sqrt(report.tried[2:]))
    assert np.abs(errors).max() < 6 and abs(errors.mean()) < 0.2 and 0.85 < errors.std() < 1.15
    assert state.fun < 1e-4
    assert state.search.memory[0].top.cost[0] == state.fun


def test_a_trial_vector_of_lsrtde_meets_the_winner_that_has_replaced_its_target():
    def after(targets, costs):
        algorithm = jaxde.LSRTDE(population_size=4)
        state = algorithm.init(0, [(0, 1)] * 2, outcome=0.0, max_evaluations=100)
        _, state = algorithm.ask(algorithm.tell(algorithm.ask(state)[1], jnp.full(4, 5.0)))
        notes = state.pending.notes | {"target": jnp.array(targets, jnp.int32)}
        state = state.replace(pending=state.pending.replace(notes=notes))
        return algorithm.tell(state, jnp.array(costs, float)).costs.tolist()

    assert after([3, 0, 0, 1], [2, 3, 1, 6]) == [2, 1, 5, 5]
    assert after([3, 3, 3, 3], [2, 3, 1, 6]) == [2, 3, 1, 5]


@pytest.mark.parametrize("recipe", [jaxde.LSHADE, jaxde.JSO, jaxde.LSRTDE])
def test_a_method_that_plans_by_the_budget_asks_for_one(recipe):
    with pytest.raises(ValueError, match="Pass max_evaluations or max_generations"):
        jax.eval_shape(lambda: recipe().init(0, [(0, 1)] * 2))


@pytest.mark.parametrize("recipe", [jaxde.JDE, jaxde.SHADE, jaxde.Auto])
def test_an_adaptive_method_refuses_a_fixed_F(recipe):
    with pytest.raises(TypeError, match="chooses F by itself"):
        recipe(F=0.5)
