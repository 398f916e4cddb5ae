"""A `Choice` of numbers keeps their types wherever Python gets them."""

import enum
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import DE, Choice, on_host

SMALL = DE(population_size=12)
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

    first = {name: values[0] for name, values in result.population.items()}
    asked = jaxde.Buffer(DE(population_size=50), DE(population_size=50).init(0, SPACE, x0=first))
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
