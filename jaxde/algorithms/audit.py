"""Settings of a DE that have no effect. They show in an abstract generation."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import checks
from jaxde.core import Draws, Population
from jaxde.core.audit import any_state, audited
from jaxde.operators.crossover.classic import no_crossover
from jaxde.operators.mutation.strategies import parse_strategy
from jaxde.operators.pool import Chosen
from jaxde.outcome import Outcome, unevaluated
from jaxde.space import Real, Space, as_space

if TYPE_CHECKING:
    from jaxde.algorithms.de import DE


def check_controls(de: "DE", space: Space, example: Outcome) -> None:
    """Warn of an F or a CR that a control replaces, and of a setting that no part reads."""
    given = _given(de, example)
    has_parts = de.control or de.mutation is not None or de.crossover is not None
    if "CR" in given and not has_parts and parse_strategy(de.strategy)[1] is no_crossover:
        checks.warn(f'CR has no effect, since "{de.strategy}" has no crossover. Leave it out.')
    is_own = any(not type(part).__module__.startswith("jaxde.") for part in de.adaptive(example))
    if not (is_own or (given and has_parts)):
        return
    chosen = audited(_chosen, de, space, example)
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


def _given(de: "DE", example: Outcome) -> list[str]:
    """Which of F and CR the user has set."""
    usual = {field.name: [field.default] for field in dataclasses.fields(de)}
    if example.objectives is not None:  # those of AutoPareto, GDE3 and VEDE
        usual = {"F": [*usual["F"], (0.3, 0.6), 0.5, 0.7], "CR": [*usual["CR"], 0.1]}
    values = {name: v for name, v in {"F": de.F, "CR": de.CR}.items() if not checks.is_traced(v)}
    return [name for name, value in values.items() if value not in usual[name]]


def adapts(de: "DE") -> bool:
    """Whether any part chooses F or CR; taken to be so if that depends on the problem."""
    with contextlib.suppress(Exception):
        example = Outcome(jnp.zeros(1))
        chosen = _chosen(de, as_space(Real(0, 1, shape=2)), example)
        return not chosen.written.isdisjoint({"F", "CR"})
    return True


def _chosen(de: "DE", space: Space, example: Outcome) -> Chosen:
    """The settings of one generation, with the record of their use."""
    record = Chosen()

    def generation(de: "DE", space: Space) -> None:
        state = any_state(de, space, example)
        draws, context, search = Draws(state.seed), state.context, cast(Population, state.search)
        proposal = de.proposed(draws, context, search, record)
        de.update(draws, context, search, proposal, unevaluated(example, len(proposal.x)))
        dict.update(record, dict.fromkeys(record, np.nan))  # its tracers must not outlive the trace

    jax.eval_shape(generation, de, space)
    return record
