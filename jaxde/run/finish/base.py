"""The form of work that is done on the best point once its trial has stopped."""

from jaxde.core import Algorithm, State
from jaxde.objective import Objective
from jaxde.pytree import Record, Settings, required, static
from jaxde.space import Space


class Finish(Settings):
    """A last step, whose evaluations are set aside from the budget before the search begins."""

    @required
    def evaluations(self, dimension: int, budget: int | None) -> int:
        """The most that it evaluates. `budget` is None if it is traced or there is none."""

    def widths(self, space: Space, evaluations: int) -> set[int]:
        """The numbers of points that it evaluates at once."""
        return {1}

    def check(self, objective: Objective, space: Space, args: tuple, evaluations: int) -> None:
        """Before the search, object to what would fail after it."""

    @required
    def __call__(
        self,
        algorithm: Algorithm,
        objective: Objective,
        args: tuple,
        state: State,
        evaluations: int,
    ) -> State:
        """The state of one trial with a new `best`, and `nfev` raised by at most `evaluations`."""


class Allotted(Record):
    """A last step, and the evaluations that were set aside for it."""

    finish: Finish
    evaluations: int = static()
