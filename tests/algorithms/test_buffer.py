import functools
import pickle

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Auto, Buffer, Islands, operators

SPACE = jaxde.Real(-5, 5, shape=2)
DE = jaxde.DE(population_size=10, updating=operators.Sequential())
RANDOM = jaxde.RandomSearch(20)


def sphere(x):
    return np.sum((x - 1) ** 2)


@functools.cache
def first_state(algorithm):
    return jax.jit(lambda: algorithm.init(0, SPACE))()


def costs(buffer):
    return np.asarray(buffer.state.search.members.cost)


def shuffled(buffer, workers, evaluations):
    """Tell a random one of the candidates that are out, again and again. Yields each cost."""
    rng, out = np.random.default_rng(0), [buffer.ask() for _ in range(workers)]
    for _ in range(evaluations):
        ticket, x = out.pop(rng.integers(workers))
        buffer.tell(ticket, sphere(x))
        out.append(buffer.ask())
        yield sphere(x)


@pytest.mark.slow
def test_one_worker_gives_the_sequential_run():
    buffer, state = Buffer(DE, first_state(DE)), first_state(DE)
    ask, tell = jax.jit(DE.ask), jax.jit(DE.tell)
    for _ in range(50):
        (ticket, x), (wanted, state) = buffer.ask(), ask(state)
        np.testing.assert_allclose(x, np.asarray(wanted)[0], atol=1e-5)
        buffer.tell(ticket, sphere(x))
        state = tell(state, sphere(x)[None])


def test_a_late_cost_meets_whoever_holds_its_row():
    buffer = Buffer(DE, first_state(DE))
    tickets = [buffer.ask()[0] for _ in range(30)]  # three for each row
    for number, cost, held in [(13, 5, 5), (3, 6, 5), (23, 4, 4)]:
        buffer.tell(tickets[number], cost)
        assert costs(buffer).tolist() == [np.inf] * 3 + [held] + [np.inf] * 6
    buffer.tell(tickets[0], float("nan"))
    assert (buffer.state.nfev, buffer.state.fun) == (4, 4)


@pytest.mark.slow
def test_costs_in_any_order_converge_and_no_member_gets_worse():
    buffer, before, told = Buffer(DE, first_state(DE)), np.inf, []
    for cost in shuffled(buffer, 25, 900):  # more workers than members
        assert (costs(buffer) <= before).all()
        before = costs(buffer)
        told.append(cost)
    assert buffer.state.fun == min(told) < 1e-5
    assert buffer.state.nfev == 900
    members = np.asarray(buffer.state.search.members.x)
    np.testing.assert_array_equal(costs(buffer), [sphere(x) for x in members])

    again = Buffer(DE, buffer.state)
    ticket, x = again.ask()
    again.tell(ticket, 0.0)
    assert again.state.nfev == 901
    assert sphere(x) < 1e-2


@pytest.mark.slow
def test_a_restart_keeps_out_what_was_asked_before_it():
    auto = Auto()
    buffer = Buffer(auto, first_state(auto))
    late, _ = buffer.ask()
    for _ in shuffled(buffer, 4, 3000):
        if int(buffer.state.search.memory.standings.restarts):
            break
    assert buffer.state.fun < 1e-6
    buffer.tell(late, -1.0)
    assert buffer.state.fun == -1
    assert np.isinf(costs(buffer)).all()
    assert min(list(shuffled(buffer, 4, 500))[-50:]) < 1e-3


def test_bad_input_is_refused_and_loses_no_ticket():
    buffer = Buffer(DE, first_state(DE))
    ticket, _ = buffer.ask()
    with pytest.raises(TypeError, match="tell NaN"):
        buffer.tell(ticket, None)
    with pytest.raises(ValueError, match="one number"):
        buffer.tell(ticket, [1.0, 2.0])
    buffer.tell(ticket, 1.0)
    with pytest.raises(ValueError, match="only once"):
        buffer.tell(ticket, 1.0)
    with pytest.raises(TypeError, match="algorithm must be"):
        Buffer(Islands(DE), first_state(DE))
    with pytest.raises(ValueError, match="made the state"):
        Buffer(jaxde.DE(), first_state(DE))


@pytest.mark.slow
def test_a_swarm_on_mixed_variables_with_a_constraint():
    def fun(p):
        return jaxde.Outcome((p["x"] - 1) ** 2 + abs(p["n"] - 3), 2 - p["x"], aux=p["x"])

    swarm, space = jaxde.PSO(population_size=9), {"x": jaxde.Real(0, 5), "n": jaxde.Integer(0, 9)}
    example = jaxde.Outcome(0.0, 0.0, aux=0.0)
    buffer = Buffer(swarm, jax.jit(lambda: swarm.init(0, space, outcome=example))())
    for _ in range(100):
        for ticket, x in reversed([buffer.ask() for _ in range(5)]):
            buffer.tell(ticket, fun(x))
    assert buffer.state.fun == pytest.approx(1, abs=0.01)
    assert buffer.state.violation == 0


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [DE, RANDOM], ids=["one by one", "generations"])
def test_costs_that_float32_would_level_are_kept_whole(algorithm):
    buffer, told = Buffer(algorithm, first_state(algorithm)), []
    for _ in range(30):
        for ticket, x in [buffer.ask() for _ in range(4)]:
            told.append(1e9 + sphere(x.astype(float)))
            buffer.tell(ticket, told[-1])
    assert buffer.state.fun == min(told)
    assert 1e9 + sphere(buffer.state.x) == min(told)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [DE.replace(F=lambda generation: 0.9 / (1 + generation)), RANDOM],
    ids=["with a lambda", "generations"],
)
def test_a_pickle_continues_with_its_open_tickets(algorithm):
    def run(reopened):
        buffer, jobs = Buffer(algorithm, first_state(algorithm)), []
        for day in range(40):
            buffer = reopened(buffer) if day % 15 == 1 else buffer
            for ticket, x in reversed(jobs):
                buffer.tell(ticket, sphere(x))
            jobs = [buffer.ask() for _ in range(3)]
        return buffer.state

    stored, kept = run(lambda b: pickle.loads(pickle.dumps(b))), run(lambda b: b)
    assert stored.nfev == 117
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(stored), jax.tree.leaves(kept))
