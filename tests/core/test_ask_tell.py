import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Outcome


@pytest.mark.slow
def test_ask_and_tell_follow_minimize(plain, same):
    ask, tell = jax.jit(plain.de.ask), jax.jit(plain.de.tell)
    state = plain.de.init(7, plain.box, trial=2)
    for _ in range(6):
        candidates, state = ask(state)
        state = tell(state, [float(np.sum((x - 1) ** 2)) for x in np.asarray(candidates)])
    run = plain.run(key=7, max_generations=5, trials=4)
    expected = run.x[2], run.fun[2], run.population[2], run.nfev[2]
    same((state.x, state.fun, state.population, state.nfev), expected, close=True)


@pytest.mark.slow
@pytest.mark.parametrize("form", [{}, {"outcome": 0.0}])
def test_step_scans_straight_after_init(plain, same, form):
    def generation(state, _):
        state = jaxde.step(plain.de, plain.fun, state, (1.0,))
        return state, state.fun

    state, best = jax.lax.scan(generation, plain.de.init(0, plain.box, **form), length=6)
    run = plain.run(max_generations=5)
    same((state.population, best[-1], state.generation), (run.population, run.fun, 6), close=True)


def test_the_first_ask_is_the_first_population_and_can_be_repeated(plain):
    ask = jax.jit(plain.de.ask)
    state = plain.de.init(0, plain.box, x0=[1, 2, 3])
    first, asked = ask(state)
    np.testing.assert_array_equal(first, state.population)
    np.testing.assert_array_equal(first, ask(asked)[0])
    assert first[0].tolist() == [1, 2, 3]
    assert asked.live.all() and asked.nfev == 0


@pytest.mark.slow
def test_constraints_are_summed_unless_their_form_is_given(plain):
    told = Outcome(
        jnp.arange(20.0), inequality=jnp.full((20, 2), 2.0).at[5].set(1.0), aux=-jnp.arange(20.0)
    )
    example = jax.tree.map(lambda a: a[0], told)
    for form, columns in [(None, 1), (example, 2)]:
        state = plain.de.init(0, plain.box, outcome=form)
        given = told.replace(aux=None) if form is None else told
        state = jax.jit(lambda s, given: plain.de.tell(plain.de.ask(s)[1], given))(state, given)
        assert (state.fun, state.violation) == (5, 2)
        assert state.best.outcome.inequality.shape == (1, columns)
    assert state.best.outcome.aux == -5


def test_misuse_is_refused(plain):
    state = plain.de.init(0, plain.box, outcome=0.0)
    both = jax.jit(plain.de.ask)(state)
    asked = both[1]
    with pytest.raises(ValueError, match="state that ask returned"):
        plain.de.tell(state, jnp.zeros(20))
    with pytest.raises(TypeError, match="second thing that ask returns"):
        plain.de.tell(both, jnp.zeros(20))
    with pytest.raises(ValueError, match="each of the 20 candidates"):
        plain.de.tell(asked, jnp.zeros(19))
    with pytest.raises(TypeError, match="real numbers"):
        plain.de.tell(asked, ["failed"] * 20)
    with pytest.raises(ValueError, match="keep the form"):
        plain.de.tell(asked, Outcome(jnp.zeros(20), inequality=jnp.zeros(20)))
    with pytest.raises(ValueError, match="between ask and tell"):
        _ = state.live
    with pytest.raises(TypeError, match="algorithm must be"):
        jaxde.step(plain.fun, plain.de, state)


@pytest.mark.parametrize(
    ("extra", "error", "words"),
    [
        ({"aux": np.arange(20.0)}, ValueError, "no room for aux.*outcome="),
        ({"objectives": np.ones((20, 2))}, ValueError, "objectives"),
        ({"inequality": np.arange(20) > 3}, TypeError, "inequality is True or False"),
        ({"equality": {"a": jnp.ones(20), "b": jnp.ones(20, bool)}}, TypeError, "True or False"),
    ],
)
def test_what_tell_would_drop_or_misread_is_refused(plain, extra, error, words):
    _, state = jax.jit(plain.de.ask)(plain.de.init(0, plain.box))
    for tell in plain.de.tell, jax.jit(plain.de.tell):
        with pytest.raises(error, match=words):
            tell(state, Outcome(np.zeros(20), **extra))


def bowl(x):
    return np.sum((np.asarray(x, float) - 1) ** 2, axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "scale"), [(1e10, 1), (-1e6, 1), (0, 1e-60), (0, 1e60)])
def test_costs_that_float32_would_level_take_the_state_to_float64(plain, level, scale):
    x, state = plain.de.ask(plain.de.init(0, plain.box, outcome=0.0))
    costs = level + scale * bowl(x)
    state = plain.de.tell(state, costs)
    np.testing.assert_array_equal(state.costs, costs)
    x, state = plain.de.ask(state)
    assert plain.de.tell(state, level + 0 * bowl(x)).fun == level
    with pytest.raises(ValueError, match="jit has rounded"):
        jax.jit(plain.de.ask)(state)


def test_ordinary_costs_leave_the_state_in_float32(plain):
    x, state = plain.de.ask(plain.de.init(0, plain.box, outcome=0.0))
    assert plain.de.tell(state, 3 + bowl(x)).x.dtype == np.float32


def test_bounds_and_data_that_float32_cannot_hold_are_refused(plain):
    with pytest.raises(ValueError, match=r"float32 cannot hold.*enable_x64"):
        plain.de.init(0, [(1e9, 1e9 + 1000)] * 3)
    state, times = plain.de.init(0, plain.box), 1.7e9 + np.arange(3.0)
    with pytest.raises(ValueError, match="float32 cannot hold args"):
        jaxde.step(plain.de, lambda x, t: t[1] - t[0], state, (times,))
