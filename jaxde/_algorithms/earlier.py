"""States of `Auto` from 0.1 and 0.2, as today's. Their members and their DE stay as they are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._algorithms.auto.evolution import PARENT, Batches, Vigil, Watched
from jaxde._algorithms.auto.model import POINTS_MOST
from jaxde._algorithms.auto.phase import Found, Stage, Turn
from jaxde._algorithms.auto.portfolio import Agenda, Phased
from jaxde._algorithms.auto.sampling import Sampled, Trend
from jaxde._algorithms.auto.schedule import Standings
from jaxde._algorithms.auto.sweep import Swept
from jaxde._algorithms.maes import Strategy
from jaxde._algorithms.wrappers import Restarted
from jaxde._base import placement
from jaxde._base.pytree import index_leaves
from jaxde._base.types import PyTree
from jaxde._core import Nested, Population, Proposal, State, in_its_precision


class Scheduled(Nested):
    """The search of 0.2, whose memory is read as it was stored."""


def renew_state(state: State) -> State:
    """The state of an `Auto`, alone or under wrappers, from whichever release."""

    def is_old(node: PyTree) -> bool:
        is_restarted = isinstance(node, Restarted) and isinstance(node.inner, Population)
        return is_restarted or isinstance(node, Scheduled)

    def renew(node: PyTree) -> PyTree:
        if not is_old(node):
            return node
        convert: Callable = _from_0_1 if isinstance(node, Restarted) else _from_0_2
        for _ in np.shape(node.inner.size):  # trials and islands
            convert = jax.vmap(convert)
        return convert(node)

    def renewed(state: State) -> State:
        search = jax.tree.map(renew, state.search, is_leaf=is_old)
        return state.replace(search=search, pending=_renew_notes(state.pending))

    if not any(map(is_old, jax.tree.leaves(state.search, is_old))):
        return state
    with placement.use_device_of(state.best.x):
        return in_its_precision(renewed)(state)


def _from_0_1(old: Restarted) -> Phased:
    """Restarts of the DE alone, as `Auto` with parts of the user's was in 0.2 too."""
    inner, ledger, zero, no = old.inner, old.memory, jnp.zeros(()), jnp.bool_(False)
    assert isinstance(inner, Population)
    leader = Found(index_leaves(inner.best.fitness, slice(1)), inner.best.x[0])
    place = jnp.where(jnp.isfinite(ledger.place), ledger.place, leader.x)
    record, start = Found(index_leaves(ledger.record, None), place), jnp.int32(0)
    lengths = zero + 2.0**31, zero, jnp.asarray(inner.size, float)
    turn = Turn(jnp.int32(Stage.EVOLUTION), start, ledger.began, *lengths, record, leader, no)
    standings = Standings.blank(False).replace(restarts=ledger.restarts, agreeing=ledger.agreeing)
    sampled = Sampled(Strategy.around(leader.x, leader.x * 0, False), Trend.blank(), None, zero)
    width = Batches().width(len(inner.members.x), len(leader.x))
    agenda = Agenda(
        turn, standings, no, sampled, Swept(leader, leader.x, start), None, width, False
    )
    return Phased(Watched(inner, Vigil.blank().replace(idle=ledger.idle)), agenda)


def _from_0_2(search: PyTree) -> Phased:
    """The same turn goes on."""
    inner, old = search.inner, search.memory
    was, held, es, trend = old.turn, old.standings, old.strategy, old.trend
    zero, no = jnp.zeros(()), jnp.bool_(False)
    lengths = was.allowed, zero, was.size
    turn = Turn(was.stage, was.began, was.progress, *lengths, held.record, old.leader, no)
    counts = old.restarts, held.agreeing, held.differing, held.spent[Stage.SWEEP], held.batches
    standings = Standings(*counts, zero, old.is_rough, old.is_paused, old.is_quiet)
    trend = Trend(extent=zero + np.inf, **trend._fields)
    sampled = Sampled(Strategy(es.normal, es.probing, es.updates), trend, es.cohort, old.noise)
    latest = slice(POINTS_MOST - 1, None, -1)  # they came first
    seen = old.seen and index_leaves(old.seen, latest)
    swept, over = Swept(old.leader, old.joined, old.jumped), old.over & turn.evolves
    agenda = Agenda(turn, standings, old.is_opening, sampled, swept, seen, old.width, old.noisy)
    return Phased(Watched(inner, Vigil(old.idle, old.watch[0], old.watch[1], over)), agenda)


def _renew_notes(node: PyTree) -> PyTree:
    """Those of the candidates that wait for `tell`, under any wrappers."""
    if not isinstance(node, Proposal):
        return node
    notes = (node.notes, jnp.zeros_like(node.x)) if isinstance(node.notes, dict) else node.notes
    if isinstance(notes, tuple) and isinstance(notes[0], dict) and "rotated" in notes[0]:
        return node.replace(notes=(notes[0] | {PARENT: node.x}, notes[1]))
    is_proposal = lambda one: isinstance(one, Proposal)  # noqa: E731
    return node.replace(notes=jax.tree.map(_renew_notes, node.notes, is_leaf=is_proposal))
