"""A pickle names no private module, so that those may move."""

import copy
import pickle
import pickletools

import cloudpickle
import families
import jax
import numpy as np
import pytest

import jaxde
from jaxde import extend, operators, stop


def modules_in(stored):
    """Also in a pickle that it holds."""
    found = set()
    for _, value, _ in pickletools.genops(stored):
        if isinstance(value, bytes) and value.startswith(b"\x80") and b"jaxde" in value:
            found |= modules_in(value)
        elif isinstance(value, str) and value.startswith("jaxde"):
            found.add(value)
    return found


def reopen(thing):
    stored = pickle.dumps(thing)
    assert modules_in(stored) <= {"jaxde.extend", "jaxde.stop"}
    return pickle.loads(stored)


@pytest.mark.parametrize("dtype", [None, "float64"])
def test_a_result(run, same, dtype):
    result = run(max_generations=5, dtype=dtype)
    same(back := reopen(result), result)
    assert type(back) is jaxde.Result and back.message == result.message


@pytest.mark.parametrize("kind", [jaxde.ParetoResult, jaxde.OptimaResult])
def test_a_result_with_rows(run, kind):
    result = run(max_generations=5)
    rows = kind(mask=True, **{name: v for name, v in vars(result).items() if name != "_target"})
    assert type(reopen(rows)) is kind


def test_algorithms_and_rules():
    for call in families.CALLS.values():
        settings = call["algorithm"], call.get("stop"), jaxde.History(every=2)
        if "<" not in repr(settings).replace("<function", "").replace("<class", ""):  # no closure
            assert jax.tree.structure(reopen(settings)) == jax.tree.structure(settings)


def test_every_class_of_jaxde_has_a_name_of_its_own():
    def within(kind):
        return {kind}.union(*map(within, kind.__subclasses__()))

    records = {kind for kind in within(extend.Record) if "._finish." not in kind.__module__}
    for kind in records | within(extend.Settings):  # a result holds nothing of the polish
        if kind.__module__.startswith(("jaxde._", "jaxde.operators.")):
            assert type(reopen(object.__new__(kind))) is kind


@pytest.mark.slow
def test_a_buffer_with_an_open_ticket():
    algorithm = jaxde.DE(population_size=4, updating=operators.Sequential())
    buffer = jaxde.Buffer(algorithm, jax.jit(lambda: algorithm.init(0, [(0, 1)]))())
    ticket, _ = buffer.ask()
    for twin in reopen(buffer), copy.copy(buffer), buffer:
        twin.tell(ticket, 2.0)
        assert twin.state.fun == 2


def test_copies_and_classes_of_ones_own():
    class Own(jaxde.DE):
        rule: stop.Rule = stop.Stalled(3)

    own = Own(F=lambda generation: 0.5, CR=np.float32(0.25))
    for twin in copy.copy(own), copy.deepcopy(own), pickle.loads(cloudpickle.dumps(own)):
        assert type(twin) is Own and twin.start is operators.uniform and twin.F(0) == 0.5
        assert twin.CR == 0.25 and type(twin.rule) is stop.Stalled


def test_a_name_that_is_gone_is_told():
    stored = pickle.dumps(jaxde.DE()).replace(b"midpoint", b"halfways")
    with pytest.raises(ValueError, match="halfways is gone"):
        pickle.loads(stored)
