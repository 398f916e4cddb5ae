"""Reaching the population of a search through whatever wraps it."""

from typing import Any

from jaxde.algorithms.state import Nested


def changed(search: Any, **changes: Any) -> Any:
    """The search with new `members` or `made`."""
    if isinstance(search, Nested):
        return search.replace(inner=changed(search.inner, **changes))
    return search.changed(**changes) if hasattr(search, "changed") else search.replace(**changes)
