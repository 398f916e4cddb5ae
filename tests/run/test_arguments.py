"""Arguments of `minimize` as users type them."""

import io

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Outcome, Real, minimize, on_host, stats

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_a_comparison_is_no_constraint(quick):
    def fun(x):
        return Outcome(bowl(x), inequality=x[0] > 1)

    x, state = quick.algorithm.ask(quick.algorithm.init(0, BOX))
    buffer = jaxde.Buffer(quick.algorithm, quick.algorithm.init(0, BOX))
    for call in [
        lambda: quick(fun, max_generations=1),
        lambda: quick(fun, max_generations=1),
        lambda: quick(on_host(fun), max_generations=1),
        lambda: quick.pareto(lambda x: Outcome(x, equality=x[0] == 1), BOX),
        lambda: quick.algorithm.tell(state, jax.vmap(fun)(x)),
        lambda: buffer.tell(buffer.ask()[0], Outcome(1.0, True)),
    ]:
        with pytest.raises(TypeError, match=r"A constraint is a number, (at most )?0 if met"):
            call()


@pytest.mark.slow
def test_a_grid_cannot_follow_the_clock(quick):
    grid = jaxde.GridSearch(population_size=3)
    with pytest.raises(ValueError, match=r"fits its grid.*max_evaluations"):
        quick(bowl, algorithm=grid, max_seconds=0)
    assert quick(bowl, algorithm=grid, max_seconds=600, max_evaluations=9).nfev == 9


@pytest.mark.slow
def test_what_a_callback_returns_by_the_way_ends_no_run(quick):
    file = io.StringIO()
    with pytest.warns(UserWarning, match="type int, which is ignored. Return True"):
        result = quick(bowl, callback=lambda r: file.write(f"{r.fun}\n"), max_generations=5)
    assert result.nit == 5
    for answer in 1, np.ones(2), {"saved": True}, (None, True):
        with pytest.warns(UserWarning, match="which is ignored"):
            assert quick(bowl, callback=lambda r, answer=answer: answer, max_generations=5).nit == 5
    for answer in (None, None), np.False_, []:
        assert quick(bowl, callback=lambda r, answer=answer: answer, max_generations=5).nit == 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_trials_do_not_depend_on_their_groups_with_any_kind_of_key(quick, kind):
    options = {"key": jax.random.key(0, impl=kind), "max_generations": 0}
    whole, grouped = (quick(bowl, trials=4, group_size=n, **options).population for n in (None, 2))
    np.testing.assert_allclose(whole, grouped, atol=1e-6)
    np.testing.assert_allclose(whole[0], quick(bowl, **options).population, atol=1e-6)


@pytest.mark.parametrize("solve", [minimize, jaxde.pareto])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("seed", "key="),
        ("maxiter", "max_generations="),
        ("bounds", "space"),
        ("integrality", "Integer"),
        ("maximize", "negate the cost"),
        ("max_evaluation", "Did you mean max_evaluations"),
    ],
)
def test_the_arguments_of_other_optimizers(solve, name, words):
    with pytest.raises(TypeError, match=words):
        solve(bowl, **{name: 1})


@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])
def test_a_function_that_wants_a_key(quick, wrap):
    with pytest.raises(TypeError, match=r"called as fun\(x\).*'key'.*jaxde.noisy"):
        quick(wrap(lambda x, key: bowl(x)))


def test_a_models_parameters_as_the_space(quick):
    params = {"layer": {"bias": np.full(3, 0.125), "kernel": np.full((30, 30), 0.125)}}
    line = r"jax.tree.map\(lambda a: jaxde.Real\(-1, 1, shape=a.shape\)"
    for space, x0 in (params, None), (Real(-1, 1), params), ([(params["layer"]["kernel"],)], None):
        with pytest.raises((TypeError, ValueError), match=line) as raised:
            quick(bowl, space, x0=x0)
        assert "0.125" not in str(raised.value)
        assert isinstance(space, list) or "['layer']['bias']" in str(raised.value)
    space = jax.tree.map(lambda a: Real(-1, 1, shape=a.shape), params)
    params["layer"]["kernel"][2, 7] = 3
    with pytest.raises(ValueError, match=r"x0\['layer'\]\['kernel'\] must lie.*3 at \[2, 7\]"):
        quick(bowl, space, x0=params)


def test_bounds_may_be_zipped(quick):
    assert quick(bowl, zip([-5, -5], [5, 5], strict=True)).fun == quick(bowl).fun


@pytest.mark.slow
def test_a_state_can_be_donated(quick):
    step = jax.jit(lambda state: jaxde.step(quick.algorithm, bowl, state), donate_argnums=0)
    for state in quick.algorithm.init(0, BOX), quick(bowl, max_generations=0).state:
        before = int(state.nfev)
        assert step(step(state)).nfev == before + 40


@pytest.mark.slow
def test_strict_dtype_promotion(quick):
    with jax.numpy_dtype_promotion("strict"):
        result = quick(bowl, history=True, polish=True, trials=2)
        assert result.best().fun < 1e-8 and stats.diversity(result).shape == (2,)
        assert quick(on_host(bowl), target=1.0).success and quick.pareto(lambda x: x, BOX).success
        x, state = quick.algorithm.ask(quick.algorithm.init(0, BOX))
        state = jaxde.step(quick.algorithm, bowl, quick.algorithm.tell(state, x[:, 0]))
        assert state.nfev == 40
        assert jax.grad(lambda c: quick(lambda x: bowl(x - c)).x[0])(1.0) == pytest.approx(1)


@pytest.mark.slow
def test_a_failed_solve_names_its_remedy(quick):
    import diffrax

    def fun(x):
        term, steps = (
            diffrax.ODETerm(lambda t, y, _: -1e3 * x[0] * y),
            diffrax.PIDController(1e-6, 1e-6),
        )
        solve = diffrax.diffeqsolve
        return solve(
            term, diffrax.Heun(), 0, 1, None, 1.0, stepsize_controller=steps, max_steps=9
        ).ys[0]

    with pytest.raises(RuntimeError) as raised:
        quick(fun)
    assert "throw=False" in "".join(raised.value.__notes__)
