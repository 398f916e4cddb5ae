"""Every call in docs/reference/methods.md evaluates, and its small parts do what they say."""

import ast
import inspect
import pathlib
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxde
from jaxde import plot

PAGE = (pathlib.Path(__file__).parents[2] / "docs" / "reference" / "methods.md").read_text()
OWN = {}
exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], OWN)


def calls(text):
    rows = [line for line in text.splitlines() if line.startswith("| ")]
    return [call for row in rows for call in re.findall("`(.+?)`", row)]


def stand_in(kind):
    """It has the fields of a result, and no others."""
    names = {*kind.__dataclass_fields__, *dir(kind)}
    return types.SimpleNamespace(**{n: np.zeros((2, 2)) for n in names if not n.startswith("_")})


GIVEN = dict.fromkeys(["space", "state", "mesh", "best", "grid", "populations"], object()) | {
    "fun": jnp.sum,
    "inequality": jnp.negative,
    "point": np.ones(2),
    "g": np.ones(2),
    "front": np.eye(2),
    "result": stand_in(jaxde.Result),
    "runs": stand_in(jaxde.Result),
}
MODULES = {"optax": optax, "plot": plot, "problems": jaxde.problems, "stats": jaxde.stats}
NAMES = {name: getattr(jaxde, name) for name in jaxde.__all__} | MODULES | OWN | GIVEN
NEED_A_RUN = {"space", "state", "result", "runs", "best"}


def evaluated(call):
    """A call that needs a run or its result is held against its signature, and the rest made."""
    tree = ast.parse(f"DE({call})" if re.match(r"\w+=", call) else call, mode="eval")
    node, names = tree.body, dict(NAMES)
    arguments = {getattr(one, "id", None) for one in getattr(node, "args", ())}
    if arguments & NEED_A_RUN:
        names["bind"] = inspect.signature(eval(ast.unparse(node.func), names)).bind
        node.func = ast.Name("bind")
    return eval(ast.unparse(tree), names)


def test_every_call_in_the_tables_evaluates():
    failures = {}
    for call in dict.fromkeys(calls(PAGE)):
        try:
            evaluated(call)
        except Exception as error:
            failures[call] = repr(error)
    assert len(calls(PAGE)) > 300
    assert not failures, "\n".join(f"{call}: {error}" for call, error in failures.items())


@pytest.mark.slow
def test_every_mutation_in_the_tables_makes_candidates():
    mutations = [call for call in calls(PAGE) if call.startswith("mutation=")]
    assert len(mutations) > 20
    for algorithm in map(evaluated, dict.fromkeys(mutations)):
        x, _ = jax.eval_shape(
            lambda a=algorithm: a.ask(a.init(0, jaxde.Real(0, 1, 10), outcome=0.0))
        )
        assert x.shape == (100, 10)


@pytest.mark.parametrize(
    "call",
    ["op.Nothing()", "F=op.Dither(0.5)", "G=1", "minimize(fun, space, goal=0)", "result.nothing"],
)
def test_a_call_that_has_rotted_is_noticed(call):
    with pytest.raises((AttributeError, TypeError)):
        evaluated(call)


def test_every_part_of_the_page_is_in_a_table():
    used = set(re.findall(r"my_\w+", " ".join(calls(PAGE))))
    assert used == {name for name in OWN if name.startswith("my_")}


X = np.array([[1.0, 2], [3, 4], [5, 6]])


@pytest.mark.slow
def test_the_small_parts_that_draw(lab):
    def drawn(draws):
        pool = lab.pool(X)
        outcome = pool.members.outcome.replace(objectives=jnp.array([[0, 1], [1, 0], [1, 1]]))
        return (
            OWN["my_corner"](draws, pool.context, 1),
            OWN["my_global_discrete"](draws, pool)[0],
            jnp.stack(OWN["my_rotated"](draws, pool, ["r1", "r2", "r0"], {})),
            OWN["my_dominating"](draws, pool.replace(members=jaxde.extend.Members(X, outcome))),
        )

    corner, mixed, donors, dominating = lab.repeat(drawn, 1000)
    lab.assert_law(corner, stats.uniform(0, 1))
    lab.assert_shares(mixed, [(a, b) for a in X[:, 0] for b in X[:, 1]])
    assert (np.sort(donors, axis=1).swapaxes(1, 2) == np.sort(donors, axis=2)).all()
    lab.assert_shares(donors[:, 0, 0], [0, 1, 2])
    lab.assert_shares(dominating, [(0, 1, 0), (0, 1, 1)])


@pytest.mark.slow
def test_the_other_small_parts(lab):
    def made(draws):
        pool, later = lab.pool(X), lab.pool([[0.0]] + [[8.0]] * 5, F=1.0, generation=2)
        # Of the three strategies, only current-to-best has its mean at the best member.
        return (
            OWN["my_halfway"](draws, pool.replace(base=X[::-1]), jnp.array([[-1.0, 12]] * 3))[0],
            OWN["my_youngest"](draws, pool, lab.contest(pool, X + 1, [9, 9, 9])).x,
            OWN["my_in_turns"](draws, later)[:, 0],
        )

    halfway, youngest, mutants = lab.repeat(made, 1000)
    assert halfway[0].tolist() == [2.5, 8] and (youngest[0] == X + 1).all()
    assert np.flatnonzero(np.abs(mutants.mean(axis=0)) < 2).tolist() == [2, 5]
