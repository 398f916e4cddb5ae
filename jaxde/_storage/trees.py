"""A pytree as named arrays and an outline in JSON. Reading one imports nothing and runs no code."""

import collections
import dataclasses
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.pytree import Record, Settings, Static
from jaxde._base.types import PyTree
from jaxde._core import Nested, Population
from jaxde._storage.migrate import stored_module, stored_name

Json = PyTree  # what `json` reads and writes


@jax.tree_util.register_pytree_with_keys_class
class Foreign:
    """Takes the place of a node whose class is unknown here, or has changed since it was saved."""

    def __init__(self, kind: str, fields: dict[str, PyTree], static: Collection[str]) -> None:
        vars(self).update(fields)
        self._kind, self._fields, self._static = kind, fields, frozenset(static)

    def __getitem__(self, name: str) -> PyTree:
        return self._fields[name]

    def __repr__(self) -> str:
        return f"{self._kind}({', '.join(f'{k}={v!r}' for k, v in self._fields.items())})"

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        values = {k: Static(v) if k in self._static else v for k, v in self._fields.items()}
        children = [(jax.tree_util.GetAttrKey(name), one) for name, one in values.items()]
        return children, (self._kind, tuple(self._fields), self._static)

    @classmethod
    def tree_unflatten(cls, form: tuple, values: list) -> "Foreign":
        shown = (one.value if isinstance(one, Static) else one for one in values)
        return cls(form[0], dict(zip(form[1], shown, strict=True)), form[2])


def named_leaves(tree: PyTree, root: str) -> dict[str, PyTree]:
    """The leaves in their order, under names such as "state.search.members.x"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {".".join([root, *map(_name, path)]): leaf for path, leaf in leaves}


def to_outline(node: PyTree, name: str, arrays: dict[str, np.ndarray] | None) -> Json:
    """The outline of a tree, whose arrays go into `arrays`. None is for what is static."""
    if node is None:
        return None
    if isinstance(node, Static):
        return to_outline(node.value, name, None)
    if isinstance(node, jax.tree_util.PyTreeDef):
        return {"structure": to_outline(node.unflatten([0] * node.num_leaves), name, None)}
    if isinstance(node, Record | Settings):
        fields = {}
        for field in dataclasses.fields(node):
            part, into = field.name, None if "static" in field.metadata else arrays
            fields[part] = to_outline(getattr(node, part), f"{name}.{part}", into)
        module = stored_module(type(node).__module__)
        return {"record": stored_name(node), "module": module, "fields": fields}
    if jax.tree_util.all_leaves([node]):
        return _outline_leaf(node, name, arrays)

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
    return _as_record(outline, fields) if "record" in outline else _as_foreign(outline, fields)


def is_key(leaf: PyTree) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _outline_leaf(leaf: PyTree, name: str, arrays: dict[str, np.ndarray] | None) -> Json:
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


def _as_record(outline: Json, values: dict[str, PyTree]) -> PyTree:
    """An instance of the class of that name, if it has these fields and defaults for any others."""
    name, home = outline["record"], stored_module(outline["module"])
    if any(item and "opaque" in item for item in outline["fields"].values()):
        return _as_foreign(outline, values)
    # The latest from the same place first: a notebook may define a class many times.
    kinds = [kind for kind in _subclasses(Record, Settings) if stored_name(kind) == name]
    for kind in sorted(kinds, key=lambda kind: stored_module(kind.__module__) == home)[::-1]:
        fields = dataclasses.fields(kind)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        defaults |= {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
        if (defaults | values).keys() == {field.name for field in fields}:
            record: Record | Settings = object.__new__(kind)
            vars(record).update(defaults | values)
            return record
    for base in Population, Nested:  # so that a search of an unknown class still has its members
        if (own := {field.name for field in dataclasses.fields(base)}) <= values.keys():
            more = {field: PyTree for field in values if field not in own}
            return type(name, (base,), {"__annotations__": more})(**values)
    return _as_foreign(outline, values)


def _as_foreign(outline: Json, values: dict[str, PyTree]) -> Foreign:
    static = [name for name, item in outline["fields"].items() if item and "value" in item]
    return Foreign(outline.get("record") or outline["node"], values, static)


def _subclasses(*bases: type) -> list[type]:
    return [one for base in bases for one in (base, *_subclasses(*base.__subclasses__()))]
