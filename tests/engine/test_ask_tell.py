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
        state = jax.jit(lambda state: plain.de.tell(plain.de.ask(state)[1], told))(state)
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
