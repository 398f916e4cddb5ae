"""What every algorithm must do. All of it runs under strict dtype and rank promotion."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized
from evolution_strategy import EvolutionStrategy
from families import CALLS, SPACE, UNRELEASED, bowl

import jaxde
from jaxde._base import compat

TABLE = CALLS | UNRELEASED | {"own": {"algorithm": EvolutionStrategy(8)}}
QUICK = "de", "shade", "own"
CORE = "de", "shade", "default"
MARKS = {
    name: [pytest.mark.slow] * (name not in QUICK) + [pytest.mark.core] * (name in CORE)
    for name in TABLE
}
NAMES = [pytest.param(name, marks=marks) for name, marks in MARKS.items()]
GENERATIONS, TRIALS = 20, 6
POINT = {"point": np.array([0.25, 0.75]), "steps": np.array(2)}


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


class Case:
    """An algorithm of the table with its objective, less any noise or drift."""

    def __init__(self, name):
        self.algorithm, fun = TABLE[name]["algorithm"], TABLE[name].get("fun", bowl)
        self.fun = fun if inspect.isfunction(fun) else bowl

    def init(self, key, **options):
        example = self.fun(jax.tree.map(jnp.asarray, POINT))
        return self.algorithm.init(
            key, SPACE, outcome=example, max_generations=GENERATIONS, **options
        )


def turn(algorithm, fun, state):
    x, asked = algorithm.ask(state)
    return algorithm.tell(asked, jax.vmap(fun)(x)), (asked.pending.x, asked.live)


def test_the_table_has_every_public_algorithm():
    source = inspect.getsource(inspect.getmodule(bowl))
    makers = [
        name
        for name in jaxde.__all__
        if (inspect.isclass(value := getattr(jaxde, name)) and issubclass(value, jaxde.Algorithm))
        or (inspect.isfunction(value) and name[0].isupper())
    ]
    assert len(makers) >= 23
    assert [name for name in makers if f"{name}(" not in source] == ["Algorithm"]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", NAMES)
def test_a_step_keeps_the_types_of_the_state_and_new_numbers_cause_no_new_trace(name, dtype):
    case = Case(name)
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda *two: jaxde.step(two[0], case.fun, two[1]), n=1))
    halved = jax.tree.map(lambda a: a / 2 if isinstance(a, float) else a, case.algorithm)
    with compat.enable_x64(dtype == "float64"):
        before = jax.eval_shape(case.init, 0)
        after = step.eval_shape(halved, step.eval_shape(case.algorithm, before))
        members = jax.eval_shape(lambda state: state.search.members.x, after)
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    chex.assert_shape(members, (case.algorithm.sizes(3).rows, 3))
    floats = [a for a in jax.tree.leaves(after.search) if jnp.issubdtype(a.dtype, jnp.floating)]
    assert {str(a.dtype) for a in floats} == {dtype}
    assert not any(a.weak_type for a in jax.tree.leaves((before, after)))


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_stays_in_the_box_counts_right_and_reports_what_it_evaluated(name):
    case = Case(name)

    def trial(key):
        state = case.init(key, x0=POINT)
        length = GENERATIONS * state.turns
        return jax.lax.scan(lambda s, _: turn(case.algorithm, case.fun, s), state, length=length)

    states, (x, live) = jax.device_get(jax.jit(jax.vmap(trial))(jnp.arange(TRIALS)))
    chex.assert_tree_all_finite(x)
    assert (x >= [-5, -5, -0.5]).all() and (x <= [5, 5, 9.5]).all()
    assert (x[:, 0, 0] == [0.25, 0.75, 2]).all()
    np.testing.assert_array_equal(states.nfev, live.sum(axis=(1, 2)))
    np.testing.assert_array_equal(states.generation, GENERATIONS)
    assert (x == states.best.x[:, None]).all(axis=-1).any(axis=(1, 2)).all()
    truth = jax.vmap(case.fun)(states.x)
    costs = truth.cost if isinstance(truth, jaxde.Outcome) else truth.reshape(TRIALS, -1).sum(1)
    np.testing.assert_allclose(states.fun, costs, rtol=1e-5, atol=1e-6)
    assert len(np.unique(x[:, -1], axis=0)) == (1 if name == "grid" else TRIALS)


class VariantsTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    @parameterized.parameters("de", "own")
    def test_a_turn_is_pure_and_takes_in_the_first_population(self, name):
        case = Case(name)
        step = self.variant(lambda state: turn(case.algorithm, case.fun, state))
        first = case.init(0, x0=POINT)
        second, (x, _) = step(first)
        chex.assert_trees_all_equal(step(first)[0], second)
        chex.assert_trees_all_equal(second.search.members.x, x, first.search.members.x)
        chex.assert_trees_all_close(second.costs, jax.vmap(bowl)(second.population), rtol=1e-6)
        assert second.search.is_evaluated and not first.search.is_evaluated
        assert second.search.report.tried == 0 and step(second)[0].search.report.tried == 8
