"""All that is known of the files of earlier releases."""

from collections.abc import Iterator
from types import FunctionType

from jaxde._base.pytree import Record, Settings

# A file has the names of classes and functions. One that is renamed keeps its first name here.
_STORED_NAMES = {
    "ControlReport": "Report",
    "Crawling": "_Crawling",
    "Fitness": "Merit",
    "Population": "Search",
    "Report": "Counts",
    "Search": "AnySearch",
    "Swarm": "DE",
    "TrackRecord": "Tally",
    "_ByNeighbors": "NondominatedSorting",
    "_WithoutLoops": "NondominatedSorting",
    "_jso_p": "_jso_share",
    "_shade_p": "_shade_share",
}


def stored_name(thing: object) -> str:
    """The name in a file of a class, of a function, or else of an object's class."""
    if not isinstance(thing, type | FunctionType):
        return getattr(thing, "__name__", None) or stored_name(type(thing))
    is_own = (thing.__module__ or "").partition(".")[0] == "jaxde"
    return _STORED_NAMES.get(thing.__name__, thing.__name__) if is_own else thing.__name__


def classes_stored_as(name: str, *bases: type) -> Iterator[type]:
    """The subclasses of `Record` and `Settings` that have this stored name, oldest first."""
    for base in bases or (Record, Settings):
        kinds: list[type] = base.__subclasses__()
        for kind in kinds:
            if stored_name(kind) == name:
                yield kind
            yield from classes_stored_as(name, kind)
