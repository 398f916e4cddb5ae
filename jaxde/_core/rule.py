"""Why a trial stops: its status, the contract of a stopping rule, and signs of convergence."""

import enum
from typing import Generic, cast

import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import Record, Settings, required
from jaxde._base.types import M, PyTree
from jaxde._core.search import Context, Search
from jaxde._core.state import State
from jaxde._space import Box
from jaxde._space.points import apart

_PATIENCE = 50
_VAST = 1e4
_SAME_PLACE = 1e-3  # in widths of the box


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
    EXHAUSTED = 9
    STUCK = 10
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


def consult(rule: Rule[M], memory: M, *arguments: PyTree) -> tuple[M, Array]:
    """`rule.check`, with its verdict as 0 or the number of one of its names."""
    memory, verdict = rule.check(memory, *arguments)
    if verdict is None or jnp.ndim(verdict) or jnp.result_type(verdict).kind not in "biu":
        raise TypeError(
            f"{type(rule).__name__}.check must give one bool as its verdict; got {verdict}. "
            "Compare it with a limit, and reduce an array with all() or any()."
        )
    is_bool = jnp.result_type(verdict).kind == "b"
    return memory, jnp.int32(verdict if is_bool else jnp.clip(verdict, 0, len(rule.names)))


class _Pair(Rule):
    left: Rule
    right: Rule

    def init(self, context: Context, search: Search) -> tuple[PyTree, PyTree]:
        return self.left.init(context, search), self.right.init(context, search)

    def check(
        self, memory: tuple, context: Context, before: Search, after: Search
    ) -> tuple[tuple, Array]:
        left_memory, left = consult(self.left, memory[0], context, before, after)
        right_memory, right = consult(self.right, memory[1], context, before, after)
        return (left_memory, right_memory), self.verdict(left, right)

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


def extent(search: Search) -> tuple[Array, Array]:
    """The least and the greatest value of each coordinate among the living members."""
    x, alive = search.members.x, search.alive[:, None]
    return jnp.where(alive, x, jnp.inf).min(axis=0), jnp.where(alive, x, -jnp.inf).max(axis=0)


def idle_generations(idle: Array, search: Search) -> Array:
    """The number of generations in a row in which no member improved, given that before."""
    report = search.report
    return jnp.where((report.tried > 0) & (report.improved == 0), idle + 1, 0)


def scale(box: Box, x: Array) -> Array:
    """The length against which distances near x count as small.

    It is the width of the range; but a vast one only says that the user does not know the scale.
    """
    return jnp.minimum(box.width, _VAST + jnp.abs(x))


def is_same_place(context: Context, x: Array, other: Array) -> Array:
    """Whether two searches that have ended there have found one minimum."""
    distance = apart(context.space, context.box, x, other)
    return (distance <= _SAME_PLACE * scale(context.box, x)).all()


def has_converged(box: Box, search: Search, idle: Array) -> Array:
    """Whether the members agree as far as the float type can tell, or have long stood still.

    That does not depend on the level or scale of the cost. A search that starts again by itself
    has its own meaning of convergence, in `settled`.
    """
    if (settled := search.settled) is not None:
        return settled
    low, high = extent(search)
    # Near zero floats have no last digit, so the range has to set the scale there.
    resolution = 4 * jnp.finfo(low.dtype).eps * jnp.abs(high) + 1e-12 * scale(box, high)
    passes = idle * search.report.tried // search.size  # a generation may reach only some members
    agree = (high - low <= resolution).all() & (len(search.members.x) > 1)
    return agree | (passes >= _PATIENCE)


class Relaxation(Record):
    """The memory of a rule that excuses some violation for a time."""

    @property
    @required
    def is_open(self) -> Array:
        """Whether it still does."""


def is_relaxed(search: Search) -> Array:
    """Whether any violation is still excused, so that the search cannot have ended."""
    return jnp.array([memory.is_open for memory in search.memories(Relaxation)], bool).any()  # type: ignore[type-abstract]
