"""The form of a stopping rule, and how rules combine."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import context_of
from jaxde.algorithms.convergence import has_converged, idle_generations
from jaxde.algorithms.state import State
from jaxde.operators.constraints.rule import is_relaxed
from jaxde.operators.population import Context
from jaxde.pytree import Settings


class Rule(Settings):
    """Decides after each generation whether a trial is over. Combine rules with `|` and `&`."""

    def init(self, context: Context, search: Any) -> Any:
        """The first memory: a pytree of arrays. Nothing has been evaluated yet."""
        return None

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        """The next memory and a verdict, from the search before and after a generation.

        The verdict is false or 0 to go on. Otherwise it says which of `names` fired, from 1.
        """
        raise NotImplementedError

    def start(self, state: State) -> Any:
        """`init` for a loop of your own, from the state that an algorithm's `init` gave."""
        return self.init(context_of(state), state.search)

    def observe(self, memory: Any, before: State, after: State) -> tuple[Any, Array]:
        """`check` for a loop of your own, from the states before and after a generation."""
        return self.check(memory, context_of(after), before.search, after.search)

    @property
    def names(self) -> tuple[str, ...]:
        """What `Result.message` calls each way in which the rule can fire."""
        return (type(self).__name__,)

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

    def init(self, context: Context, search: Any) -> Any:
        return self.left.init(context, search), self.right.init(context, search)

    def check(self, memory: Any, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        left_memory, left = self.left.check(memory[0], context, before, after)
        right_memory, right = self.right.check(memory[1], context, before, after)
        return (left_memory, right_memory), self.verdict(jnp.int32(left), jnp.int32(right))

    def verdict(self, left: Array, right: Array) -> Array:
        raise NotImplementedError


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


class Converged(Rule):
    """The members agree to their last digits, or none has improved for 50 generations.

    This is the stop when `minimize` is given no other. It only ever compares costs, so adding
    to them or scaling them changes nothing. It waits while a constraint rule is still relaxed.
    """

    def init(self, context: Context, search: Any) -> Array:
        return jnp.zeros((), jnp.int32)

    def check(self, memory: Array, context: Context, before: Any, after: Any) -> tuple[Any, Array]:
        strict = ~is_relaxed(after)
        idle = jnp.where(strict, idle_generations(memory, after), 0)
        return idle, strict & has_converged(context.box, after, idle)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
