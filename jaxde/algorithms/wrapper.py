"""The form of an algorithm that works through another."""

from typing import Any, ClassVar

from jaxde import checks
from jaxde.algorithms.base import Algorithm, Sizes
from jaxde.draws import Draws
from jaxde.outcome import Outcome
from jaxde.space import Space


class Wrapper(Algorithm):
    """Passes every question on to the algorithm inside. Its search is a `Nested`."""

    algorithm: Algorithm
    outermost: ClassVar[bool] = False  # whether its answer would be lost inside another

    def __post_init__(self) -> None:
        checks.instance("algorithm", self.algorithm, Algorithm, "DE() or SHADE()")
        if getattr(self.algorithm, "outermost", False):
            inner, outer = type(self.algorithm).__name__, type(self).__name__
            raise ValueError(f"{inner} must be outermost. Write {inner}({outer}(...)).")
        check_no_own_turns(self, self.algorithm)

    @property
    def wrapped(self) -> Algorithm:
        """The algorithm whose search is `search.inner`."""
        return self.algorithm

    @property
    def source(self) -> type[Draws]:
        return self.wrapped.source

    def check(self, space: Space, example: Outcome) -> None:
        self.wrapped.check(space, example)

    def sizes(self, dimension: int) -> Sizes:
        return self.wrapped.sizes(dimension)

    def evaluations_ahead(self, search: Any, dimension: int) -> Any:
        return self.wrapped.evaluations_ahead(search.inner, dimension)

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return self.wrapped.most_generations(dimension, evaluations)

    def with_rows(self, search: Any, rows: int, spare: Any) -> Any:
        return search.replace(inner=self.wrapped.with_rows(search.inner, rows, spare.inner))

    def is_valid(self) -> Any:
        return self.wrapped.is_valid()


def check_no_own_turns(wrapper: Algorithm, algorithm: Algorithm) -> None:
    """Warn of an `ask` or a `tell` that the wrapper would pass over."""
    for name, hook in ("ask", "propose"), ("tell", "update"):
        if getattr(type(algorithm), name) is not getattr(Algorithm, name):
            checks.warn(
                f"{type(algorithm).__name__}.{name} has no effect inside {type(wrapper).__name__}. "
                f"Override {hook} instead."
            )


def check_reports_the_best(wrapper: Algorithm, algorithm: Algorithm) -> None:
    """Refuse an algorithm with an answer of its own, inside a wrapper that would drop it."""
    if type(wrapper).answer is Algorithm.answer is not type(algorithm).answer:
        outer, inner = type(wrapper).__name__, type(algorithm).__name__
        raise ValueError(
            f"{outer} reports the best single evaluation, and would lose what {inner} reports. "
            f"Turn them round: {inner}({outer}(...))."
        )
