"""Frozen dataclasses that are pytrees, and the few things done to whole pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as structure: a new value means a new compilation."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Arrays with names. A subclass is a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Settings:
    """Choices that a user makes. A subclass is a frozen dataclass and a pytree.

    Numbers are leaves, so they can be swept with `vmap` and cause no new compilation. Functions,
    strings and `static` fields are structure. `__post_init__` may check the values: it does not
    run when JAX rebuilds the pytree.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        keys = [jax.tree_util.GetAttrKey(field.name) for field in fields]
        kinds = [(field.name, "static" in field.metadata) for field in fields]

        def flatten(self: Settings) -> tuple[list[Any], None]:
            return [_hide(getattr(self, name), is_static) for name, is_static in kinds], None

        def unflatten(_: None, children: Any) -> Settings:
            self = object.__new__(cls)
            vars(self).update((f.name, _show(c)) for f, c in zip(fields, children, strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(
            cls, lambda self: (zip(keys, flatten(self)[0], strict=True), None), unflatten, flatten
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: Any) -> None:
        """For `__post_init__`, to put a field into its one standard form."""
        vars(self).update(values)


@jax.tree_util.register_static
class Static:
    """Any object as structure. One that has no hash is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: Any = type(value), value  # 1, 1.0 and True are equal
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


def _hide(value: Any, always: bool = False) -> Any:
    if isinstance(value, Settings) and not always:
        return value
    if always or isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value])):
        return Static(value)
    return tuple(map(_hide, value)) if type(value) is tuple else value


def _show(value: Any) -> Any:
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


def take(tree: T, rows: Array) -> T:
    """The given rows of every leaf. The indices must be in range."""
    # Unsigned indices spare the test for negative ones.
    rows = jnp.asarray(rows).astype(jnp.uint32)
    return jax.tree.map(lambda a: jnp.asarray(a).at[rows].get(mode="promise_in_bounds"), tree)


def put(tree: T, rows: Array, values: T) -> T:
    """Write over the given rows of every leaf. The indices must be in range and distinct."""
    rows = jnp.asarray(rows).astype(jnp.uint32)
    return jax.tree.map(
        lambda a, new: a.at[rows].set(new, mode="promise_in_bounds", unique_indices=True),
        tree,
        values,
    )


def concatenate(*trees: T) -> T:
    """The rows of one tree after those of another."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


@jax.custom_batching.custom_vmap
def in_any_trial(flag: Array) -> Array:
    """The flag itself; under `vmap`, one flag for the whole batch: whether any is set."""
    return flag


@in_any_trial.def_vmap
def _(_size: int, _batched: Any, flag: Array) -> tuple[Array, bool]:
    return in_any_trial(jnp.any(flag)), False


def rarely(due: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is due. Unlike `lax.cond`, this still saves the work under `vmap`."""
    return jax.lax.cond(
        in_any_trial(due), lambda: where(due, compute(), otherwise), lambda: otherwise
    )


def without_lapack_batches(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, which under `vmap` on a CPU takes one matrix at a time.

    JAX's batched LAPACK calls wait for the thread pool that they run in. So two at once deadlock,
    whether they come from two threads or two devices.
    """

    def plain(*args: Array) -> T:  # custom_vmap would trace the defaults of `fun` too
        return fun(*args)

    one_by_one = jax.custom_batching.sequential_vmap(plain)
    return lambda *args: jax.lax.platform_dependent(*args, cpu=one_by_one, default=plain)
