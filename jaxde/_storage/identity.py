"""A call in words that mean the same in another process: names, numbers and digests."""

import dataclasses
import hashlib
import os
from types import CodeType

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import placement, precision
from jaxde._base.pytree import Static
from jaxde._base.types import NDArray, PyTree
from jaxde._core import Outcome
from jaxde._core.loop import Plan
from jaxde._objective import reach, traced
from jaxde._storage import migrate, trees
from jaxde.operators.parameters import is_schedule

_SCHEDULED = ".F", ".CR", ".K", ".w", ".c1", ".c2"
_GENERATIONS = 0, 1, 3, 10, 30, 100, 300, 1_000, 10_000, 100_000

Words = dict[str, str]  # by path, such as "algorithm.F"


def describe(node: object, name: str) -> Words:
    """Settings, with all their parts."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        own = migrate.stored_name(node)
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
        words |= describe(value, f"{name}.{part}")
    return words


def describe_code(*settings: object) -> str:
    """The user's own functions and classes among some settings, and all that they read."""

    def in_words(mark: object) -> object:
        if isinstance(mark, CodeType):
            parts = mark.co_code, mark.co_names, mark.co_consts
            return "" if reach.is_installed(mark.co_filename) else in_words(parts)
        if isinstance(mark, tuple):
            return list(map(in_words, mark))
        if isinstance(mark, frozenset):  # its order differs between processes
            return sorted(map(repr, mark))
        return "" if type(mark) is object else getattr(mark, "__name__", mark)

    parts = jax.tree.map(lambda leaf: Static(leaf) if callable(leaf) else leaf, settings)
    return repr(list(filter(None, map(in_words, reach.marks_of_parts(*parts)))))


def describe_call(plan: Plan, key: jax.Array, args: tuple) -> Words:
    """What has to stay the same for a run to resume, the objective aside."""
    words = describe(plan.algorithm, "algorithm") | describe(key, "key")
    words |= describe(plan.history, "history")
    if plan.history is not None:
        words["the history's unit"] = "calls" if plan.records_by_calls else "generations"
    for name, leaf in trees.named_leaves(args, "args").items():
        if isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
            words |= describe(leaf, name)
    return words


def describe_objective(plan: Plan, args: tuple) -> dict[str, Words]:
    """Its "args", and its "trace" if it is compiled."""
    words = {"the number of args": str(len(args))}
    if plan.objective.noisy:
        words["shared_key"] = str(plan.objective.shared_key)
    for name, leaf in traced.named_args(args).items():
        if isinstance(leaf, str | bool | os.PathLike):
            words[name] = str(leaf) if isinstance(leaf, bool) else repr(os.fspath(leaf))
    if not isinstance(plan.objective, traced.Traced):
        return {"args": words}
    widest, program = plan.objective.widest, plan.objective.program
    returned = program.outputs.unflatten([0] * program.outputs.num_leaves)
    if isinstance(returned, Outcome) and returned.equality is not None:
        words["the tolerance of the equalities"] = f"{returned.tolerance:g}"
    data = [reach.digest(_as_run(a)) for a in (*widest.arrays, *widest.scalars)]
    trace = {"jax": jax.__version__, "platform": placement.platform()}
    trace |= {"rows": str(plan.objective.rows[-1:]), "matmul": str(precision.Mode.present().matmul)}
    # A loop over a set reads the same numbers in another order in each process.
    trace |= {"data": reach.digest(data), "sorted": reach.digest(sorted(data))}
    return {"args": words, "trace": trace | {"program": program.summary.digest}}


def difference(there: Words, here: Words) -> str | None:
    """The first of two descriptions. What only one has, such as a new setting, does not count."""
    name = next((name for name in here if there.get(name, here[name]) != here[name]), None)
    return name and f"{name} is {there[name]} there and {here[name]} here"


def compare_objectives(there: dict[str, Words], here: dict[str, Words]) -> tuple[str | None, bool]:
    """How they differ, if their words show it; and whether their traces are equal."""
    cause = difference(there["args"], here["args"])
    if cause is not None or "trace" not in there or "trace" not in here:
        return cause, False
    old, new = there["trace"], here["trace"]
    if old["program"] == new["program"]:
        if old["sorted"] != new["sorted"]:
            return "fun reads other numbers than it did", False
        return None, old["data"] == new["data"]
    if any(old[name] != new[name] for name in ("jax", "platform", "rows")):
        return None, False  # the same function may have another trace
    if (matmul := old["matmul"]) != new["matmul"]:
        return f"jax.default_matmul_precision was {matmul!r}, and is {new['matmul']!r}", False
    return "fun is another program", False


def _in_words(value: PyTree) -> str:
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if trees.is_key(value):
        return str(np.asarray(jax.random.key_data(value)).tolist())
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        return migrate.stored_name(value)
    array = _fetch(value)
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


def _as_run(array: PyTree) -> NDArray:
    """With the digits that the run sees."""
    if isinstance(array, jax.Array):
        return array if trees.is_key(array) else _fetch(array)
    with np.errstate(over="ignore"):
        return np.asarray(array).astype(jax.dtypes.canonicalize_dtype(np.asarray(array).dtype))


def _fetch(array: PyTree) -> np.ndarray:
    """Or only its shape, if other processes hold a part of it."""
    return np.asarray(array if getattr(array, "is_fully_addressable", True) else np.shape(array))
