from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxde
from jaxde import Polish, RandomSearch
from jaxde._objective.wrappers import as_objective

SPACE = jaxde.Real(-2, 2, shape=4)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def polished(polish, fun, space, x0, evaluations):
    """The states before and after a polish from `x0`."""
    search = RandomSearch(1)

    @jax.jit
    def run():
        state = jaxde.step(search, fun, search.init(0, space, x0=x0, outcome=fun(x0)))
        plan = SimpleNamespace(objective=as_objective(fun), space=state.space, arguments=())
        return state, polish(plan, state, evaluations)

    return run()


def watched(fun):
    """The function, the points at which it is truly evaluated, and those of its gradients."""
    seen, sloped = [], []

    def forward(x):
        jax.debug.callback(lambda x: sloped.append(np.array(x)), x)
        return x, None

    marked = jax.custom_vjp(lambda x: x)
    marked.defvjp(forward, lambda _, slope: (slope,))

    def noted(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return fun(marked(x))

    return noted, seen, sloped


@pytest.mark.slow
def test_minimize_polishes_every_trial_within_the_budget():
    options = {"algorithm": RandomSearch(), "max_evaluations": 2000, "trials": 8}
    runs = jaxde.minimize(rosenbrock, jaxde.Real(0, 2, shape=4), polish=True, **options)
    assert (runs.fun < 1e-8).all()
    assert ((runs.nfev > 1800) & (runs.nfev <= 2000)).all()
    np.testing.assert_allclose(jax.vmap(rosenbrock)(runs.x), runs.fun, atol=1e-9)


@pytest.mark.slow
def test_real_variables_move_to_a_bound_and_the_others_stay():
    space = {"x": jaxde.Real(0, 1, shape=3), "rate": jaxde.Real(1e-6, 1, log=True)}
    space |= {"n": jaxde.Integer(0, 9), "fixed": jaxde.Real(2, 2)}

    def fun(p):
        a, b, c = p["x"]
        smooth = (a + 1) ** 2 + 10 * (b - a - 0.5) ** 2 + (c - 2) ** 2 + p["fixed"] ** 2
        return jaxde.Outcome(smooth + (jnp.log10(p["rate"]) + 3) ** 2 + p["n"], aux=b)

    x0 = {"x": jnp.array([0.9, 0.1, 0.2]), "rate": 0.5, "n": 4, "fixed": 2.0}
    _, after = polished(Polish(), fun, space, x0, 100)
    np.testing.assert_allclose(after.x["x"], [0, 0.5, 1], atol=1e-3)
    assert after.x["rate"] == pytest.approx(1e-3, rel=1e-2)
    assert (after.x["n"], after.x["fixed"]) == (4, 2)
    assert after.best.outcome.aux[0] == after.x["x"][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "most"),
    [
        (None, 1e-8),
        (optax.lbfgs(), 1e-6),
        (optax.adam(0.05), 1),
        (optax.sgd(1e3), 20),
        (optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)), 10),
    ],
)
def test_every_evaluation_is_counted_and_inside_the_box(optimizer, most):
    fun, seen, sloped = watched(rosenbrock)
    before, after = polished(Polish(optimizer), fun, SPACE, jnp.full(4, 0.5), 150)
    jax.effects_barrier()
    assert len(seen) - 1 == after.nfev <= 151  # one call is for the form of the outcome
    assert len(sloped) == after.njev > 0
    assert np.abs(seen).max() <= 2
    assert after.fun <= min(most, before.fun)


@pytest.mark.slow
def test_a_gradient_that_is_not_a_number_does_no_harm():
    before, after = polished(Polish(), jnp.linalg.norm, SPACE, jnp.zeros(4), 50)
    assert after.fun == 0
    assert after.nfev == before.nfev + 1


def looping(x):
    return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, jnp.sum(x**2))


def _uncounted(updates, state, params, *, value_fn, **_):
    return updates * value_fn(params), state


@pytest.mark.parametrize(
    ("polish", "fun", "space", "error", "words"),
    [
        ("yes", rosenbrock, SPACE, TypeError, "polish must be"),
        (optax.adam, rosenbrock, SPACE, TypeError, "Call it first"),
        (optax.adam(0.1), looping, SPACE, ValueError, "needs the gradient"),
        (True, jaxde.noisy(lambda x, key: x[0]), SPACE, ValueError, "noisy"),
        (True, jnp.sum, jaxde.Integer(0, 3, shape=2), ValueError, "Real variables only"),
        (
            optax.GradientTransformationExtraArgs(lambda x: (), _uncounted),
            rosenbrock,
            SPACE,
            ValueError,
            "cannot count",
        ),
    ],
)
def test_what_cannot_be_polished_is_refused_before_the_run(polish, fun, space, error, words):
    with pytest.raises(error, match=words):
        jaxde.minimize(fun, space, algorithm=RandomSearch(5), polish=polish, callback=pytest.fail)


@pytest.mark.slow
def test_on_the_host_differences_keep_inside_the_box_and_each_trial_counts_its_calls():
    calls = []

    def fun(x):
        calls.append(x)
        return np.sum([1, 10, 100, 1000] * (x - 0.3) ** 2 + (x - 0.3) ** 4)

    options = {"algorithm": RandomSearch(1), "max_generations": 0, "trials": 24}
    space = jaxde.Real(-2, [2, 2, 2, 0.3])
    runs = jaxde.minimize(jaxde.on_host(fun), space, polish=True, **options)
    assert np.max(runs.fun) < 1e-8
    assert len(calls) == np.sum(runs.nfev) and len(set(runs.nfev.tolist())) > 1
    assert np.min(calls) >= -2 and np.max(calls, axis=0)[3] == 0.3


@pytest.mark.slow
def test_a_small_budget_still_has_room_for_a_step_by_differences():
    result = jaxde.minimize(
        looping, SPACE, algorithm=RandomSearch(5), polish=True, max_evaluations=40
    )
    assert result.njev == 1 and result.nfev == 40


def test_a_budget_without_room_for_a_step_is_refused_before_the_run():
    options = {"algorithm": RandomSearch(5), "max_evaluations": 39, "callback": pytest.fail}
    with pytest.raises(ValueError, match=r"needs 10 for one step\. Raise max_evaluations to 40"):
        jaxde.minimize(looping, SPACE, polish=True, **options)
