"""Settings that have no effect. They show in an abstract generation, which computes nothing."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from jaxde import checks
from jaxde.algorithms.base import Algorithm, context_of
from jaxde.algorithms.state import Report
from jaxde.draws import Draws
from jaxde.operators.crossover import no_crossover
from jaxde.operators.pool import Chosen
from jaxde.operators.population import Budget
from jaxde.operators.start import uniform
from jaxde.operators.strategies import parse_strategy
from jaxde.outcome import Outcome, unevaluated
from jaxde.space import Real, Space, as_space
from jaxde.tracing.program import Recent

_ANY_BUDGET = Budget(1000, 10)
_KNOWN: Recent[Chosen] = Recent(32)


def check_controls(de: Any, space: Space, example: Outcome) -> None:
    """Warn of an F or a CR that a control replaces, and of a setting that no part reads."""
    given = _given(de, example)
    has_parts = de.control or de.mutation is not None or de.crossover is not None
    if "CR" in given and not has_parts and parse_strategy(de.strategy)[1] is no_crossover:
        checks.warn(f'CR has no effect, since "{de.strategy}" has no crossover. Leave it out.')
    is_own = any(not type(part).__module__.startswith("jaxde.") for part in de.adaptive(example))
    if not (is_own or (given and has_parts)):
        return
    shapes = tuple(a.shape[1:] for a in jax.tree.leaves(example))
    key = jax.tree.structure((de, space, example)), shapes
    chosen = _KNOWN.get(key, lambda: _chosen(de, space, example))
    for name in chosen.overwritten.intersection(given):
        checks.warn(
            f"{name} has no effect, since a control of this algorithm chooses it. Leave it out."
        )
    for name in sorted(set(given) - chosen.read - chosen.written):
        checks.warn(f"{name} has no effect, since no part of this DE reads it. Leave it out.")
    for name in sorted(chosen.written - chosen.read) if is_own else ():
        checks.warn(
            f"a control chooses {name!r}, which no part reads, so it has no effect. The parts read "
            f"{sorted(chosen.read & chosen.keys())}."
        )


def _given(de: Any, example: Outcome) -> list[str]:
    """Which of F and CR the user has set."""
    if example.objectives is not None:  # the recipes for these bring values of their own
        return []
    defaults = {field.name: field.default for field in dataclasses.fields(de)}
    values = {n: v for n in ("F", "CR") if not checks.is_traced(v := getattr(de, n))}
    if values == {"F": 0, "CR": 1}:  # neither scaling nor crossover, as in a swarm
        return []
    return [name for name, value in values.items() if value != defaults[name]]


def adapts(de: Any) -> bool:
    """Whether any part chooses F or CR; taken to be so if that depends on the problem."""
    with contextlib.suppress(Exception):
        example = Outcome(jnp.zeros(1))
        chosen = _chosen(de.replace(start=uniform), as_space(Real(0, 1, shape=2)), example)
        return not chosen.written.isdisjoint({"F", "CR"})
    return True


def idle_settings(
    make: Callable[..., Algorithm], settings: dict[str, Any], space: Space
) -> list[str]:
    """Those that the search of `make(**settings)` ignores, with constraints or without."""
    single = jnp.zeros(1)
    idle = set(settings)
    for example in Outcome(single), Outcome(single, single[None], single[None]):
        try:
            idle &= _idle(make, settings, space, example)
        except Exception:  # the algorithm is for another form of outcome
            return []
        if not idle:
            break
    return sorted(idle)


def _idle(make: Any, settings: dict[str, Any], space: Space, example: Outcome) -> set[str]:
    def is_report(node: Any) -> bool:
        return isinstance(node, Report)

    def generation(settings: dict[str, Any]) -> Any:
        algorithm = make(**settings)
        state = algorithm.first_state(jnp.zeros(2, jnp.uint32), space, _ANY_BUDGET, example, None)
        state = algorithm._asked(state)
        after = algorithm._told(state, unevaluated(example, len(state.pending.x)))
        return state.pending.x, [a for a in jax.tree.leaves(after, is_report) if not is_report(a)]

    jaxpr = jax.make_jaxpr(generation)(settings).jaxpr
    used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return {name for name, is_used in zip(sorted(settings), used, strict=True) if not is_used}


def _chosen(de: Any, space: Space, example: Outcome) -> Chosen:
    """The settings of one generation, with the record of their use."""
    record = Chosen()

    def generation(de: Any, space: Space) -> None:
        state = de.first_state(jnp.zeros(2, jnp.uint32), space, _ANY_BUDGET, example, None)
        draws, context = Draws(state.seed), context_of(state)
        proposal = de.proposed(draws, context, state.search, record)
        de.update(draws, context, state.search, proposal, unevaluated(example, len(proposal.x)))
        dict.update(record, dict.fromkeys(record))  # its tracers must not outlive the trace

    jax.eval_shape(generation, de, space)
    return record
