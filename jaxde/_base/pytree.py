"""Frozen dataclasses that are pytrees, and the few things done to whole pytrees."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY as KW_ONLY
from typing import TYPE_CHECKING, ClassVar, Generic, Self, cast, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.names import Portable
from jaxde._base.types import Bool, Check, PyTree, Scalar, T, check_in

if TYPE_CHECKING:
    from abc import abstractmethod as required
else:

    def required(method):
        """A method that a subclass must define. To a type checker it is `abstractmethod`."""

        @functools.wraps(method)
        def missing(self, *_, **__):
            heading = f"{method.__name__}({', '.join(inspect.signature(method).parameters)})"
            raise TypeError(f"{type(self).__name__} must define {heading}. {method.__doc__}")

        return missing


def static(*, default: object = dataclasses.MISSING) -> PyTree:
    """Mark a field as structure, such as a size: a new value means a new compilation."""
    return dataclasses.field(default=default, metadata={"static": True})


class Forwarded(Generic[T]):
    """A read-only attribute that is the one of the same name of the field `holder`."""

    def __init__(self, holder: str) -> None:
        self._holder = holder

    def __set_name__(self, owner: type, name: str) -> None:
        self._read = operator.attrgetter(f"{self._holder}.{name}")

    def __get__(self, instance: object, owner: type) -> T:
        return cast(T, self) if instance is None else self._read(instance)


class Replaceable(Portable):
    """A frozen dataclass."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record(Replaceable):
    """Arrays with names, such as a memory. A subclass is a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        jax.tree_util.register_dataclass(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Settings(Replaceable):
    """Choices that a user makes. A subclass is a frozen dataclass and a pytree.

    Numbers are leaves, so they can be swept with `vmap` and cause no new compilation. Functions,
    strings and `static` fields are structure. `__post_init__` may check the values, after a call of
    `super().__post_init__()`: it does not run when JAX rebuilds the pytree.
    """

    _checks: ClassVar[dict[str, Check]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)
        bare = vars(cls).keys() - inspect.get_annotations(cls).keys()
        for name in bare.intersection(field.name for field in fields):
            checks.warn(f"{cls.__name__}.{name} has no effect. Annotate it, as in the base class.")
        cls._checks = {f.name: check for f in fields if (check := check_in(f.type))}
        keys = [jax.tree_util.GetAttrKey(field.name) for field in fields]
        kinds = [(field.name, "static" in field.metadata) for field in fields]

        def flatten(self: Settings) -> tuple[list[object], None]:
            return [_hide(getattr(self, name), is_static) for name, is_static in kinds], None

        def unflatten(_: None, children: Iterable[object]) -> Settings:
            self = object.__new__(cls)
            vars(self).update((f.name, _show(c)) for f, c in zip(fields, children, strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(
            cls, lambda self: (zip(keys, flatten(self)[0], strict=True), None), unflatten, flatten
        )

    def __post_init__(self) -> None:
        for name, check in self._checks.items():
            if (value := check.apply(name, vars(self)[name])) is not None:
                self._set(**{name: value})

    def _set(self, **values: object) -> None:
        """For `__post_init__`, to put a field into its one standard form."""
        vars(self).update(values)


@jax.tree_util.register_static
class Static:
    """Any object as structure. One that has no hash is compared by identity."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        try:
            hash(value)
            self._key: object = type(value), value  # 1, 1.0 and True are equal
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


def _hide(value: object, always: bool = False) -> object:
    if isinstance(value, Settings) and not always:
        return value
    if always or isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value])):
        return Static(value)
    return tuple(map(_hide, value)) if type(value) is tuple else value


def _show(value: object) -> object:
    if isinstance(value, Static):
        return value.value
    return tuple(map(_show, value)) if type(value) is tuple else value


def where(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` on every leaf, with the condition along the leading axes."""

    def choose(a: Array, b: Array) -> Array:
        if a is b:
            return a
        trailing = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * trailing), a, b)

    return jax.tree.map(choose, chosen, other)


def first_that_holds(*cases: tuple[Bool, Scalar], otherwise: Scalar) -> Array:
    """As `jnp.select`, which takes two kernels of its own."""
    for holds, value in reversed(cases):
        otherwise = jnp.where(holds, value, otherwise)
    return jnp.asarray(otherwise)


def take(tree: T, rows: Array) -> T:
    """The given rows of every leaf. The indices must be in range."""
    # Unsigned indices spare the test for negative ones.
    rows = jnp.asarray(rows).astype(jnp.uint32)
    return jax.tree.map(lambda a: jnp.asarray(a).at[rows].get(mode="promise_in_bounds"), tree)


def put(tree: T, rows: Array, values: T, only: Array | None = None) -> T:
    """Write over the given rows of every leaf, or `only` some. Those are in range and distinct."""
    rows, mode = jnp.asarray(rows).astype(jnp.uint32), "promise_in_bounds"
    if only is not None:
        # The others stay distinct too. If not, a GPU under XLA's deterministic options would write
        # them into the next trial of a batch.
        beyond = len(jax.tree.leaves(tree)[0]) + jnp.arange(len(rows), dtype=jnp.uint32)
        rows, mode = jnp.where(only, rows, beyond), "drop"
    return jax.tree.map(
        lambda a, new: a.at[rows].set(new, mode=mode, unique_indices=True), tree, values
    )


def concatenate(*trees: T) -> T:
    """The rows of one tree after those of another."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def index_leaves(tree: T, index: int | slice | None) -> T:
    """The same index into the first axis of every leaf."""
    return jax.tree.map(lambda a: a[index], tree)


def order_by_flag(flags: Array) -> Array:
    """The rows that are flagged and then the others, each in their own order."""
    rows = jnp.arange(len(flags), dtype=jnp.int32)
    so_far = jnp.cumsum(flags, dtype=jnp.int32)
    return put(rows, jnp.where(flags, so_far - 1, so_far[-1] + rows - so_far), rows)


def _across_trials(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity; but under `vmap` it reduces the whole batch to one value."""
    across = jax.custom_batching.custom_vmap(lambda value: value)
    across.def_vmap(lambda _size, _batched, value: (across(reduce(value)), False))
    return across


in_any_trial = _across_trials(jnp.any)
least_of_trials = _across_trials(jnp.min)

# For a flag that holds `in_any_trial`. With no batch it is a constant, which spares selections.
true_if_alone = jax.custom_batching.custom_vmap(lambda flag: jnp.ones_like(flag))
true_if_alone.def_vmap(lambda _size, batched, flag: (flag, batched[0]))


def rarely(due: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is due. Unlike `lax.cond`, this still saves the work under `vmap`."""

    def where_due() -> T:
        return where(true_if_alone(due), compute(), otherwise)

    return jax.lax.cond(in_any_trial(due), where_due, lambda: otherwise)
