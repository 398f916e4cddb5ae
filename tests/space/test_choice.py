"""A `Choice` gives Python its objects, and its numbers in their types."""

import enum
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, Choice, Real, on_host

SMALL = jaxde.RandomSearch(12)  # the quickest to compile
LAYERS = [64, 32]
OPTIONS = ["relu", None, (3, 3), LAYERS, math.tanh, 0.5, True]
Level = enum.IntEnum("Level", "LOW HIGH")
LISTS = {
    "share": [0.3, 1, 0.5],
    "equal": [1.0, 1, True],
    "flag": [False, True],
    "level": list(Level),
    "pair": [(2, 0.5), (1, 0.5)],
    "large": [0.5, 2**60 + 1],
}
SPACE = {name: Choice(values) for name, values in LISTS.items()}
WANTED = {name: values[1] for name, values in LISTS.items()}


def spelled(point):
    return {name: repr(value) for name, value in point.items()}


@pytest.mark.slow
def test_the_call_the_result_the_log_and_the_cache_keep_each_type(tmp_path):
    seen, log, path = [], tmp_path / "log", tmp_path / "run.npz"

    def cost(p):
        seen.append(spelled(p))
        return sum(p[name] is not WANTED[name] for name in p)

    fun, options = on_host(cost, cache=True, log=log), {"trials": 2, "checkpoint": path}
    options |= {"algorithm": jaxde.RandomSearch(50), "max_evaluations": 1000}
    result = jaxde.minimize(fun, SPACE, **options)
    assert len(seen) == len(set(map(str, seen))) == 3 * 3 * 2**4
    for name, values in LISTS.items():
        assert {p[name] for p in seen} == set(map(repr, values))
        assert result.x[name][1] is result.best().x[name] is WANTED[name]
    logged = [spelled(json.loads(line)["point"]) for line in log.read_text().splitlines()]
    loaded = spelled(jax.tree.map(lambda a: a[0], jaxde.load(path).x))
    for name in "share", "equal", "flag", "large":
        assert [p[name] for p in logged] == [p[name] for p in seen]
        assert loaded[name] == repr(WANTED[name])
    assert (jaxde.minimize(fun, SPACE, **options).fun == 0).all() and len(seen) - 3 == len(logged)

    first = {name: values[0, :12] for name, values in result.population.items()}
    asked = jaxde.Buffer(SMALL, SMALL.init(0, SPACE, x0=first))
    assert spelled(asked.ask()[1]) == spelled({name: a[0] for name, a in first.items()})


def test_array_code_gets_one_array():
    space, options = Choice([0.5, 1, 4]), {"algorithm": SMALL, "max_generations": 2}
    compiled = jaxde.minimize(lambda w: jnp.log(w) ** 2, space, **options)
    assert compiled.x == 1 and compiled.population.dtype.kind == compiled.x.dtype.kind == "f"
    batched = jaxde.batched(on_host(lambda w: np.log(w) ** 2))
    assert jaxde.minimize(batched, space, **options).x == 1
    candidates, state = SMALL.ask(SMALL.init(0, space))
    state = SMALL.tell(state, jnp.log(candidates) ** 2)
    assert state.x == 1 and state.population.dtype.kind == "f"


def test_the_same_numbers_as_floats_are_the_same_space(tmp_path):
    options = {"algorithm": SMALL, "checkpoint": tmp_path / "run.npz"}
    for values, generations in ([0.5, 1.0, 4.0], 1), ([0.5, 1, 4], 2):
        fun = on_host(lambda w: np.log(w) ** 2)
        result = jaxde.minimize(fun, Choice(values), max_generations=generations, **options)
    assert repr(result.x) == "1" and result.nfev == 36


def test_what_an_array_would_confuse_is_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jaxde.minimize(lambda pick: pick * 1.0, Choice([1, 1.0]))
    with pytest.raises(ValueError, match="masked"):
        Choice([np.ma.array([1.0, 2.0], mask=[0, 1]), np.ma.array([3.0, 4.0])])


def test_objects_reach_fun_and_the_result_as_they_were_given(tmp_path):
    seen, space = [], {"pick": Choice(OPTIONS), "x": Real(0, 1)}

    def cost(p):
        seen.append(p["pick"])
        return p["x"] + (p["pick"] is not LAYERS)

    shown, path = [], tmp_path / "run.npz"
    options = {"algorithm": SMALL, "max_generations": 5, "checkpoint": path}
    x0 = {"pick": OPTIONS, "x": np.linspace(0, 1, 7)}
    result = jaxde.minimize(on_host(cost), space, x0=x0, callback=shown.append, **options)
    assert all(a is b for a, b in zip(seen[:7], OPTIONS, strict=True))
    assert result.x["pick"] is result.state.x["pick"] is shown[-1].x["pick"] is LAYERS
    assert "'pick': [64, 32]" in repr(result) and result.population["pick"].shape == (12,)
    assert jaxde.load(path).x["pick"] == LAYERS
    with pytest.raises(ValueError, match=r"another space.*'relu'"):
        other = space | {"pick": Choice(["gelu", *OPTIONS[1:]])}
        jaxde.minimize(on_host(cost), other, **options)


def test_a_checkpoint_notices_objects_that_have_changed(tmp_path):
    class Material:
        def __init__(self, price):
            self.price = price

    def run(price):
        space, fun = Choice([Material(price), Material(5.0)]), on_host(lambda one: one.price)
        options = {"algorithm": SMALL, "max_generations": 3, "checkpoint": tmp_path / "run.npz"}
        return jaxde.minimize(fun, space, **options)

    assert run(1.0).x.price == run(1.0).fun == 1
    with pytest.raises(ValueError, match="another objective"):
        run(100.0)


def test_a_new_choice_gives_its_own_objects_though_they_look_alike():
    for value in 1, 2:
        functions = [lambda value=value: value, lambda: 9]
        fun = on_host(lambda pick: pick())
        result = jaxde.minimize(fun, Choice(functions), algorithm=SMALL, max_generations=3)
        assert result.x is functions[0] and result.fun == value


@pytest.mark.slow
def test_ask_and_a_buffer_hand_out_objects():
    state = SMALL.init(0, Choice(["a", "b"], shape=2), x0=["b", "a"])
    candidates, asked = SMALL.ask(state)
    assert candidates.shape == (12, 2) and candidates[0].tolist() == ["b", "a"]
    assert SMALL.tell(asked, np.arange(12.0)).x.tolist() == ["b", "a"]
    assert jaxde.Buffer(SMALL, state).ask()[1].tolist() == ["b", "a"]


def test_objects_are_refused_where_they_cannot_go():
    with pytest.raises(TypeError, match=r"cannot be traced.*on_host"):
        jaxde.minimize(lambda pick: 0.0, Choice(["a", "b"]))
    with pytest.raises(ValueError, match=r"got 'c'. Pick from \['a', 'b'\]"):
        SMALL.init(0, Choice(["a", "b"]), x0="c")


@pytest.mark.slow
def test_a_sweep_gives_back_the_objects():
    fun = on_host(lambda p: p["x"] + (p["pick"] is not LAYERS))
    space, grid = {"pick": Choice(OPTIONS), "x": Real(0, 1)}, {"F": [0.5, 0.7]}
    options = {"algorithm": DE(), "x0": {"pick": LAYERS, "x": 0.5}, "max_generations": 2}
    swept = jaxde.stats.sweep(fun, space, grid, trials=3, **options)
    assert swept.x["pick"].shape == (2, 3) and all(one is LAYERS for one in swept.x["pick"].flat)
    assert swept.result.best().x["pick"] is LAYERS and "2 x 3" in repr(swept)
