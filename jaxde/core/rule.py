"""Why a trial stops: its status, the contract of a stopping rule, and how rules combine."""

import enum
from typing import Generic, cast

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.core.context import Context
from jaxde.core.search import Search
from jaxde.core.state import State
from jaxde.pytree import Settings, required
from jaxde.types import M, PyTree


class Status(enum.IntEnum):
    """Why a trial stopped. `RULE + k` stands for `stop.names[k]`."""

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    MAX_EVALUATIONS = 3
    MAX_GENERATIONS = 4
    MAX_SECONDS = 5
    CALLBACK = 6
    INVALID = 7
    INTERRUPTED = 8
    RULE = 100


class Rule(Settings, Generic[M]):
    """Decides after each generation whether a trial is over. Combine rules with `|` and `&`."""

    def init(self, context: Context, search: Search) -> M:
        """The first memory: a pytree of arrays. Nothing has been evaluated yet."""
        return cast(M, None)

    @required
    def check(self, memory: M, context: Context, before: Search, after: Search) -> tuple[M, Array]:
        """The next memory and a verdict, from the search before and after a generation.

        The verdict is false or 0 to continue. Otherwise it says which of `names` fired, from 1.
        """

    def start(self, state: State) -> M:
        """`init` for a loop of your own, from the state that an algorithm's `init` gave."""
        return self.init(state.context, state.search)

    def observe(self, memory: M, before: State, after: State) -> tuple[M, Array]:
        """`check` for a loop of your own, from the states before and after a generation."""
        return self.check(memory, after.context, before.search, after.search)

    @property
    def names(self) -> tuple[str, ...]:
        """What `Result.message` calls each way in which the rule can fire."""
        return (type(self).__name__,)

    @property
    def status(self) -> Status:
        # That of a trial which it stops under the first of its names.
        return Status.RULE

    def __or__(self, other: "Rule") -> "Rule":
        checks.instance("what follows |", other, Rule, "stop.Converged()")
        return _Either(self, other)

    def __and__(self, other: "Rule") -> "Rule":
        checks.instance("what follows &", other, Rule, "stop.Converged()")
        return _Both(self, other)

    def __bool__(self) -> bool:
        raise TypeError("stopping rules combine with | and &, not with `or` and `and`.")


class _Pair(Rule):
    left: Rule
    right: Rule

    def init(self, context: Context, search: Search) -> tuple[PyTree, PyTree]:
        return self.left.init(context, search), self.right.init(context, search)

    def check(
        self, memory: tuple, context: Context, before: Search, after: Search
    ) -> tuple[tuple, Array]:
        left_memory, left = self.left.check(memory[0], context, before, after)
        right_memory, right = self.right.check(memory[1], context, before, after)
        return (left_memory, right_memory), self.verdict(jnp.int32(left), jnp.int32(right))

    @required
    def verdict(self, left: Array, right: Array) -> Array:
        """That of the pair, from those of its two rules."""


class _Either(_Pair):
    @property
    def names(self) -> tuple[str, ...]:
        return self.left.names + self.right.names

    def verdict(self, left: Array, right: Array) -> Array:
        return jnp.where((left == 0) & (right > 0), len(self.left.names) + right, left)


class _Both(_Pair):
    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{a} & {b}" for a in self.left.names for b in self.right.names)

    def verdict(self, left: Array, right: Array) -> Array:
        return jnp.where((left > 0) & (right > 0), (left - 1) * len(self.right.names) + right, 0)
