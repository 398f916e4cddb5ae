"""The calls that need not be made again: those in the cache, and those of a broken generation."""

import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxde.outcome import Outcome
from jaxde.tally import Fate


class Answer(NamedTuple):
    """How a call ended for one point: with a bare cost, a table of one row, or no value."""

    fate: Fate
    value: float | Outcome | None = None


@dataclasses.dataclass
class Answers:
    """By the name of the point. A checkpoint is at a generation's end, and `settle` marks those.

    Attributes:
        caches: Whether answers are kept for good.
        ahead: Made before, and not yet asked for. They count as calls when they are.
        latest: Asked for since the last `settle`.
        cache: Asked for before it.
        seen, newly_seen: With a cache, the names that each trial has asked for, split likewise.
        failure: The first exception that was caught.
        journal: Is told each new answer, with its line for the log.
    """

    caches: bool
    ahead: dict[str, Answer] = dataclasses.field(default_factory=dict)
    latest: dict[str, Answer] = dataclasses.field(default_factory=dict)
    cache: dict[str, Answer] = dataclasses.field(default_factory=dict)
    seen: dict[str, set[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(set)
    )
    newly_seen: dict[str, set[str]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(set)
    )
    failure: str = ""
    journal: Callable[[str, Answer, str], None] | None = None

    def cached(self, name: str) -> Answer | None:
        return self.cache.get(name) or self.latest.get(name)

    def is_new(self, trial: str, name: str) -> bool:
        """Whether the trial asks for it for the first time. This counts as asking."""
        if name in self.seen[trial] or name in self.newly_seen[trial]:
            return False
        self.newly_seen[trial].add(name)
        return True

    def count(self, trial: str) -> int:
        """The points that a trial has asked for."""
        return len(self.seen[trial]) + len(self.newly_seen[trial])

    def settle(self) -> None:
        """The search has taken in all that it asked for."""
        if self.ahead:
            self.ahead = {name: one for name, one in self.ahead.items() if name not in self.latest}
        if self.caches:
            self.cache |= self.latest
            for trial, names in self.newly_seen.items():
                self.seen[trial] |= names
        self.latest.clear()
        self.newly_seen.clear()

    def rewind(self) -> None:
        """The search goes back to where it was at the last `settle`."""
        self.ahead |= self.latest
        self.latest.clear()
        self.newly_seen.clear()
