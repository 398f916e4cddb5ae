"""A pytree as named arrays and an outline in JSON. Reading one imports nothing and runs no code."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.pytree import Record, Settings
from jaxde._base.types import PyTree
from jaxde._core import Nested, Population
from jaxde._storage.migrate import classes_stored_as, stored_name

Json = PyTree  # what `json` reads and writes


class Foreign:
    """Takes the place of a node whose class is unknown here, or has changed since it was saved."""

    def __init__(self, kind: str, fields: dict[str, PyTree]) -> None:
        vars(self).update(fields)
        self._kind, self._fields = kind, fields

    def __getitem__(self, name: str) -> PyTree:
        return self._fields[name]

    def __repr__(self) -> str:
        return f"{self._kind}({', '.join(f'{k}={v!r}' for k, v in self._fields.items())})"


jax.tree_util.register_pytree_with_keys(
    Foreign,
    lambda node: (
        [(jax.tree_util.GetAttrKey(name), value) for name, value in node._fields.items()],
        (node._kind, tuple(node._fields)),
    ),
    lambda aux, values: Foreign(aux[0], dict(zip(aux[1], values, strict=True))),
)


def named_leaves(tree: PyTree, root: str) -> dict[str, PyTree]:
    """The leaves in their order, under names such as "state.search.members.x"."""
    return {
        ".".join([root, *map(_name, path)]): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


def to_outline(node: PyTree, name: str, arrays: dict[str, np.ndarray] | None) -> Json:
    """The outline of a tree, whose arrays go into `arrays`. None is for what is static."""
    if node is None:
        return None
    if isinstance(node, jax.tree_util.PyTreeDef):
        return {"structure": to_outline(node.unflatten([0] * node.num_leaves), name, None)}
    if isinstance(node, Record | Settings):
        fields = {
            field.name: to_outline(
                getattr(node, field.name),
                f"{name}.{field.name}",
                None if "static" in field.metadata else arrays,
            )
            for field in dataclasses.fields(node)
        }
        return {
            "record": stored_name(node),
            "module": _home(type(node).__module__),
            "fields": fields,
        }
    if jax.tree_util.all_leaves([node]):
        return _outlined_leaf(node, name, arrays)

    children = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    fields = {_name(k): to_outline(c, f"{name}.{_name(k)}", arrays) for (k,), c in children}
    if type(node) in (tuple, list):
        return {type(node).__name__: list(fields.values())}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        keys = [key.key for (key,), _ in children]
        return {"dict": list(zip(keys, fields.values(), strict=True))}
    if hasattr(node, "_asdict"):
        return {"namedtuple": type(node).__name__, "fields": fields}
    return {"node": node._kind if type(node) is Foreign else type(node).__name__, "fields": fields}


def from_outline(outline: Json, arrays: dict[str, np.ndarray]) -> PyTree:
    """The tree of an outline."""
    match outline:
        case None | {"opaque": _}:
            return None
        case {"value": value}:
            return value
        case {"array": name, "key": kind}:
            return jax.random.wrap_key_data(jnp.asarray(arrays[name]), impl=kind)
        case {"array": name, "dtype": dtype}:
            return arrays[name].view(jnp.dtype(dtype))
        case {"array": name}:
            return arrays[name]
        case {"structure": tree}:
            return jax.tree.structure(from_outline(tree, arrays))
        case {"tuple": items}:
            return tuple(from_outline(item, arrays) for item in items)
        case {"list": items}:
            return [from_outline(item, arrays) for item in items]
        case {"dict": items}:
            return {key: from_outline(item, arrays) for key, item in items}

    fields = {name: from_outline(item, arrays) for name, item in outline["fields"].items()}
    if "namedtuple" in outline:
        return collections.namedtuple(outline["namedtuple"], fields)(**fields)
    if "record" in outline and (record := _as_record(outline, fields)) is not None:
        return record
    return Foreign(outline.get("record") or outline["node"], fields)


def is_key(leaf: PyTree) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _outlined_leaf(leaf: PyTree, name: str, arrays: dict[str, np.ndarray] | None) -> Json:
    if arrays is None or isinstance(leaf, str) or callable(leaf):
        return {"value": leaf} if isinstance(leaf, str | int | float) else {"opaque": repr(leaf)}
    if is_key(leaf):
        arrays[name] = np.asarray(jax.random.key_data(leaf))
        return {"array": name, "key": str(jax.random.key_impl(leaf))}
    arrays[name] = array = np.asarray(leaf)
    if array.dtype.isbuiltin == 2:  # such as bfloat16, which NumPy's files do not know
        arrays[name] = array.view(f"u{array.itemsize}")
        return {"array": name, "dtype": array.dtype.name}
    return {"array": name}


def _name(key: PyTree) -> str:
    text = jax.tree_util.keystr((key,), simple=True)
    is_plain = not isinstance(key, jax.tree_util.DictKey) or text.isidentifier()
    return text if is_plain else repr(key.key)


def _as_record(outline: Json, values: dict[str, PyTree]) -> Record | Settings | None:
    """An instance of the class of that name, if it has these fields and defaults for any others."""
    if any(item and "opaque" in item for item in outline["fields"].values()):
        return None
    name, home = outline["record"], _home(outline["module"])
    # The latest from the same place first: a notebook may define a class many times.
    kinds = sorted(classes_stored_as(name), key=lambda kind: _home(kind.__module__) == home)
    for kind in itertools.chain(reversed(kinds), _plain_searches(name, list(values))):
        fields = dataclasses.fields(kind)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        defaults |= {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
        if (defaults | values).keys() == {field.name for field in fields}:
            record: Record | Settings = object.__new__(kind)
            vars(record).update(defaults | values)
            return record
    return None


def _home(module: str) -> str:
    """The library's classes may move between its modules."""
    return "jaxde" if module.partition(".")[0] == "jaxde" else module


def _plain_searches(name: str, names: list[str]) -> Iterator[type]:
    """So that a search of an unknown class still shows its population."""
    for base in Population, Nested:
        if (own := {field.name for field in dataclasses.fields(base)}) <= set(names):
            yield type(
                name, (base,), {"__annotations__": {n: PyTree for n in names if n not in own}}
            )
