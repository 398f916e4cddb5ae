"""Whether a state belongs to a run. Each refusal says what differs."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde import checks
from jaxde.algorithms.state import State
from jaxde.run.storage.trees import is_key, named_leaves
from jaxde.space import Space


def described(node: Any, name: str) -> dict[str, str]:
    """Settings in words that mean the same in another process: names, numbers and digests."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        own = type(node).__name__
        parts = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    elif isinstance(node, tuple | list):
        own, parts = f"a tuple of {len(node)}", {str(i): item for i, item in enumerate(node)}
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

    cause = difference(words(saved), words(space))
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
    remedy = (
        "Pass the algorithm and objective that it was made with, or start from its members with "
        "x0=state."
    )
    if state.turns != like.turns:
        raise ValueError(
            f"{subject} is from another algorithm: a generation has {state.turns} asks there and "
            f"{like.turns} here. {remedy}"
        )
    parts = {}
    for name, what in [("best", "objective or precision"), ("search", "algorithm")]:
        try:
            parts[name] = poured(name, getattr(state, name), getattr(like, name), trials)
        except ValueError as error:
            raise ValueError(f"{subject} is from another {what}: {error}. {remedy}") from None
    return state.replace(summed=like.summed, **parts)


def poured(root: str, tree: Any, like: Any, trials: tuple[int, ...]) -> Any:
    """The leaves of one tree in the structure of another, matched by name."""
    given, wanted = named_leaves(tree, root), named_leaves(like, root)
    there = {name: f"{a.dtype}{list(a.shape)}" for name, a in given.items()}
    here = {name: f"{a.dtype}{list(trials + a.shape)}" for name, a in wanted.items()}
    absent = dict.fromkeys(here | there, "absent")
    if (cause := difference(absent | there, absent | here)) is not None:
        raise ValueError(cause)
    return jax.tree.unflatten(jax.tree.structure(like), [given[name] for name in wanted])


def _is_same(saved: Any, given: Any) -> bool:
    if saved is None or np.shape(saved)[np.ndim(saved) - np.ndim(given) :] != np.shape(given):
        return False
    # In the lower precision, so that a change of that is not taken for one of the space.
    return bool(np.all(np.asarray(saved) == np.asarray(given).astype(saved.dtype)))


def _in_words(value: Any) -> str:
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if is_key(value):
        return str(np.asarray(jax.random.key_data(value)).tolist())
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        return getattr(value, "__name__", type(value).__name__)
    array = np.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.floating):
        with np.errstate(over="ignore"):
            array = array.astype(np.float32)  # the same whether x64 is on or off
    elif array.dtype.kind in "iu":
        array = array.astype(np.int64)
    if array.ndim == 0:
        return str(array).removesuffix(".0")
    return f"an array {array.shape} with digest {hashlib.sha256(array.tobytes()).hexdigest()[:12]}"
