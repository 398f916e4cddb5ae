"""Whether a state belongs to a run. Each refusal says what differs."""

import dataclasses
import hashlib
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.core import State
from jaxde.core.contenders import Contenders, spans_of
from jaxde.operators.parameters import is_schedule
from jaxde.outcome import is_constrained
from jaxde.pytree import stored_name
from jaxde.run.storage.trees import is_key, named_leaves
from jaxde.space import Space
from jaxde.types import PyTree, T

_REMEDY = (
    "Pass the algorithm and objective that it was made with, or start from its members with "
    "x0=state."
)
_PLACE = re.compile(r"(?<=memory\.)\d+")  # in a tuple of memories
_SCHEDULED = ".F", ".CR", ".K", ".w", ".c1", ".c2"
_GENERATIONS = 0, 1, 3, 10, 30, 100, 300, 1_000, 10_000, 100_000


def described(node: object, name: str) -> dict[str, str]:
    """Settings in words that mean the same in another process: names, numbers and digests."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        own = stored_name(node)
        parts = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    elif isinstance(node, tuple | list):
        own, parts = f"a tuple of {len(node)}", {str(i): item for i, item in enumerate(node)}
    elif name.endswith(_SCHEDULED) and callable(node) and is_schedule(node):
        values = ", ".join(f"{float(np.mean(node(jnp.int32(k)))):.4g}" for k in _GENERATIONS)
        return {name: _in_words(node), f"{name} in generations {_GENERATIONS}": values}
    else:
        return {name: _in_words(node)}
    words = {name: own}
    for part, value in parts.items():
        words |= described(value, f"{name}.{part}")
    return words


def difference(there: dict[str, str], here: dict[str, str]) -> str | None:
    """The first of two descriptions. What only one has, such as a new setting, does not count."""
    for name, words in here.items():
        if there.get(name, words) != words:
            return f"{name} is {there[name]} there and {words} here"
    return None


def check_space(subject: str, saved: Space, space: Space, bounds: bool = True) -> None:
    """Refuse other variables and, if asked, other bounds. `saved` may be that of many trials."""

    def words(space: Space) -> dict[str, str]:
        places = space.structure.unflatten(range(len(space.variables)))
        names = list(named_leaves(places, "space"))
        found = {"the list of variables": ", ".join(names)}
        for name, variable in zip(names, space.variables, strict=True):
            found |= described(jax.tree.map(lambda _: None, variable), name)
        return found

    cause = difference(words(saved.in_arrays()), words(space.in_arrays()))
    if cause is None and bounds and not checks.is_traced((saved, space)):
        old, new = (named_leaves(one.variables, "variable") for one in (saved, space))
        cause = next((f"{n} differs" for n in new if not _is_same(old.get(n), new[n])), None)
    if cause is not None:
        raise ValueError(
            f"{subject} is from another space: {cause}. Pass the space that it was made with, or "
            "start a new run."
        )


def fitted(subject: str, state: State, like: State, trials: tuple[int, ...] = ()) -> State:
    """The state in the classes of `like`, which has the shapes of one trial, or of as many."""
    _check_turns(subject, state, like)
    parts = {}
    for name, what in [("best", "objective or precision"), ("search", "algorithm")]:
        try:
            parts[name] = poured(name, getattr(state, name), getattr(like, name), trials)
        except ValueError as error:
            raise ValueError(f"{subject} is from another {what}: {error}. {_REMEDY}") from None
    if state.njev is None:  # an earlier release did not count them
        parts["njev"] = state.nfev * 0
    if state.spans is None and like.spans is not None:
        parts["spans"] = state.per_trial(lambda one: spans_of(one.search.members))
    if state.contenders is None and like.contenders is not None:
        parts["contenders"] = state.per_trial(lambda one: Contenders.empty(one.search.members))
    return state.replace(summed=like.summed, **parts)


def check_search(subject: str, state: State, like: State) -> None:
    """Refuse a state whose search has other arrays, those for the constraints and `aux` aside."""
    _check_turns(subject, state, like)
    there, here = _shapes_by_owner(state), _shapes_by_owner(like)
    for owner in here | there:
        old, new = there.get(owner, {}), here.get(owner, {})
        cause = _any_difference(_unconstrained(old, state), _unconstrained(new, like))
        if old != new and cause is not None:
            raise ValueError(f"{subject} is from another algorithm: {cause}. {_REMEDY}")


def poured(root: str, tree: object, like: T, trials: tuple[int, ...]) -> T:
    """The leaves of one tree in the structure of another, matched by name."""
    given, wanted = named_leaves(tree, root), named_leaves(like, root)
    there = {name: f"{a.dtype}{list(a.shape)}" for name, a in given.items()}
    here = {name: f"{a.dtype}{list(trials + a.shape)}" for name, a in wanted.items()}
    if (cause := _any_difference(there, here)) is not None:
        raise ValueError(cause)
    return jax.tree.unflatten(jax.tree.structure(like), [given[name] for name in wanted])


def _shapes_by_owner(state: State) -> dict[str, dict[str, str]]:
    """Those of the search, with the arrays of each tuple of memories together."""
    found: dict[str, dict[str, str]] = {}
    for name, leaf in named_leaves(state.search, "search").items():
        if not re.search(r"\.outcome\.(?!cost)|\.violation$", name):
            found.setdefault(_PLACE.split(name)[0], {})[name] = str(list(leaf.shape))
    return found


def _unconstrained(shapes: dict[str, str], state: State) -> dict[str, str]:
    """A tuple of memories may begin with one that only constraints call for. This leaves it out."""
    if not is_constrained(state.best.outcome):
        return shapes
    moved = {_PLACE.sub(lambda n: str(int(n[0]) - 1), name, 1): s for name, s in shapes.items()}
    return {name: shape for name, shape in moved.items() if "memory.-1" not in name}


def _any_difference(there: dict[str, str], here: dict[str, str]) -> str | None:
    absent = dict.fromkeys(here | there, "absent")
    return difference(absent | there, absent | here)


def _check_turns(subject: str, state: State, like: State) -> None:
    if state.turns != like.turns:
        raise ValueError(
            f"{subject} is from another algorithm: a generation has {state.turns} asks there and "
            f"{like.turns} here. {_REMEDY}"
        )


def _is_same(saved: ArrayLike | None, given: ArrayLike) -> bool:
    if saved is None or np.shape(saved)[np.ndim(saved) - np.ndim(given) :] != np.shape(given):
        return False
    saved, given = np.asarray(saved), np.asarray(given)
    # A bound may have been rounded either way, and to either precision.
    floats = [a.dtype for a in (saved, given) if a.dtype.kind == "f"]
    is_single = np.dtype(np.float32) in floats
    return bool(np.all(np.isclose(saved, given, rtol=np.finfo(np.float32).eps * is_single, atol=0)))


def _in_words(value: PyTree) -> str:
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if is_key(value):
        return str(np.asarray(jax.random.key_data(value)).tolist())
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        return stored_name(value)
    is_remote = isinstance(value, jax.Array) and not value.is_fully_addressable
    array = np.asarray(np.shape(value) if is_remote else value)
    if array.dtype == object:  # its bytes are addresses
        return "an array of objects" if array.ndim else str(value)
    if jnp.issubdtype(array.dtype, jnp.floating):
        with np.errstate(over="ignore"):
            array = array.astype(np.float32)  # the same whether x64 is on or off
    elif array.dtype.kind in "iu":
        array = array.astype(np.int64)
    if array.ndim == 0:
        return str(array).removesuffix(".0")
    return f"an array {array.shape} with digest {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"
