"""Recording a run as it goes."""

import functools
from collections.abc import Callable
from typing import Annotated, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import KW_ONLY, Settings, static, where
from jaxde._base.types import Count, Int, NDArray, PyTree, function_like
from jaxde._core import State
from jaxde._core.rule import extent


def summary(state: State) -> dict[str, Array]:
    """The few numbers that `history=True` records."""
    low, high = extent(state.search)
    return {
        "best": state.fun,
        "violation": state.violation,
        "nfev": state.nfev,
        "spread": jnp.mean((high - low) / state.box.unit),
        **state.search.report.figures,
    }


class History(Settings):
    """What to record, and how often.

    Row k of `Result.history` is taken after generation k * every, the initial population being
    generation 0. There are rows for the whole budget; those past a trial's end repeat its last
    state, so curves of different trials line up.

    Attributes:
        record: A function of the state that returns a pytree of arrays. The default gives a dict:
            "best", "violation", "nfev", "spread" (the mean range of the members as a fraction of
            the starting range), "acceptance" (the fraction of the candidates that were no worse
            than their rivals), and for a DE the mean "F" and "CR".
        every: The stride, in generations.
    """

    record: Annotated[Callable[[State], PyTree], function_like("lambda state: state.fun")] = summary
    every: Count = static(default=1)
    grows: ClassVar[bool] = True  # with the budget

    def rows(self, generations: int) -> int:
        """How many it takes for so many generations after the first population."""
        return -(-generations // self.every) + 1

    def blank(self, state: State, generations: int) -> PyTree:
        rows, shapes = self.rows(generations), jax.eval_shape(self._entry, state)
        return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), shapes)

    def write(self, log: PyTree, generation: Array, state: State, ran: Array) -> PyTree:
        """The log after a generation. All trials share the counter, so the test saves work."""
        row = generation // self.every
        kept = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, row, keepdims=False), log)
        if self.every == 1:
            entry = self._entry(state)
        else:
            due = generation % self.every == 0
            entry = jax.lax.cond(due, lambda: self._entry(state), lambda: kept)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return jax.tree.map(write, log, where(ran, entry, kept))

    def complete(self, log: PyTree, state: State, reached: Int) -> PyTree:
        """The log with the state in the row of every generation from `reached` on."""

        def fill(rows: Array, last: Array) -> Array:
            return where(jnp.arange(len(rows)) * self.every < reached, rows, last[None])

        return jax.tree.map(fill, log, self._entry(state))

    def _entry(self, state: State) -> PyTree:
        return jax.tree.map(jnp.asarray, self.record(state))


class Milestones(History):
    """A row for each of some falling `costs`, taken when the best feasible point first reaches it.

    The rows of those that it never reaches have the last state.
    """

    _: KW_ONLY
    costs: NDArray
    grows: ClassVar[bool] = False

    def rows(self, generations: int) -> int:
        return len(self.costs)

    def blank(self, state: State, generations: int) -> PyTree:
        return super().blank(state, generations) | {"milestone": jnp.asarray(self.costs, float)}

    def write(self, log: PyTree, generation: Array, state: State, ran: Array) -> PyTree:
        return where(ran, self.complete(log, state, generation), log)

    def complete(self, log: PyTree, state: State, reached: Int) -> PyTree:
        is_open = (log["nfev"] == 0) | (log["best"] > log["milestone"])
        return where(is_open, log | self._entry(state), log)

    def _entry(self, state: State) -> PyTree:
        return {"best": jnp.where(state.violation > 0, jnp.inf, state.fun), "nfev": state.nfev}


def as_history(history: object) -> History | None:
    if history is None or isinstance(history, bool):
        return History() if history else None
    if callable(history) and not isinstance(history, type):
        return History(history)
    checks.instance("history", history, History, "True, a function or History(every=10)")
    return cast(History, history)
