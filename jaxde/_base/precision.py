"""float32 or float64: what float32 would lose, and float64 without JAX's global setting."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Self, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxde._base import checks, compat
from jaxde._base.types import Bool, NDArray, PyTree, T

# Rounding matters once it reaches this fraction of a range, or of the differences in some data.
GRAIN = 1e-4
SERIOUS = 1e-2  # and at this fraction it spoils a search, or an answer that it has moved so far
LAST_INTEGER = 2**24  # float32 has every integer up to this
_REAL = np.float64, np.int64, np.uint64
WIDE = *_REAL, np.complex128

_SINGLE = np.finfo(np.float32)
_DATES = 1e5  # and beyond, such as Julian ones; a fit needs their differences
_NOISE = 1e-12  # relative differences below this are float64's own rounding


@dataclasses.dataclass(frozen=True)
class Mode:
    """The settings of JAX that decide types, digits and the device. They belong to one thread."""

    x64: bool
    promotion: str
    matmul: str | None
    device: jax.Device | str | None

    @classmethod
    def present(cls) -> "Mode":
        others = jax.numpy_dtype_promotion, jax.default_matmul_precision, jax.default_device
        return cls(compat.is_x64(), *(setting.value for setting in others))

    @classmethod
    def for_search(cls, x64: bool) -> "Mode":
        """With full precision for products, unless the user has asked for less.

        Over a population `A @ x` is a product of matrices, whose factors an accelerator would round
        to 10 bits or fewer.
        """
        present = cls.present()
        return cls(x64, "standard", present.matmul or "highest", present.device)

    @contextlib.contextmanager
    def enter(self) -> Iterator[None]:
        with (
            compat.enable_x64(self.x64),
            jax.numpy_dtype_promotion(self.promotion),
            jax.default_matmul_precision(self.matmul),
            jax.default_device(self.device),
        ):
            yield

    def usable(self, tree: T) -> T:
        """A tree that code in this mode can compute with.

        Without x64, JAX rounds a float64 array at its first use. So such arrays become NumPy's.
        """
        if self.x64 or checks.is_traced(tree) or not any(map(is_double, jax.tree.leaves(tree))):
            return tree
        return jax.tree.map(_in_numpy, tree)


def float_type() -> np.dtype:
    """The one that JAX computes in at present."""
    return np.dtype(np.float64 if compat.is_x64() else np.float32)


def array_module(tree: PyTree) -> ModuleType:
    """`jax.numpy` if any value is traced. Otherwise NumPy, which keeps all 64 bits."""
    return jnp if checks.is_traced(tree) else np


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_known(tree: PyTree) -> bool:
    """Whether no value is traced, or held by another process."""
    shares = (getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))
    return not checks.is_traced(tree) and all(shares)


def or_float64(dtype: np.dtype) -> str:
    """The end of a sentence of advice, if there is a wider type."""
    for_ask = f"for ask and tell, call init under `with {compat.ENABLE_X64}():`"
    return f', or pass dtype="float64" ({for_ask})' if dtype.itemsize < 8 else ""


def is_double(array: object) -> bool:
    return getattr(array, "dtype", None) == np.float64


def wants_x64(dtype: DTypeLike) -> bool:
    """Read the argument `dtype`."""
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype) == np.float64
    raise ValueError(f'dtype must be "float32", "float64" or None; got {dtype!r}.')


def in_32_bits(tree: T) -> T:
    """With the types that JAX has without x64."""
    narrow = {np.dtype(f"{kind}8"): np.dtype(f"{kind}4") for kind in "fiu"}
    return jax.tree.map(lambda a: a.astype(narrow[a.dtype]) if a.dtype in narrow else a, tree)


def without_wrapping(values: np.ndarray) -> np.ndarray:
    """Integers that JAX would wrap round, as floats."""
    return values.astype(float) if not compat.is_x64() and _exceeds_int32(values) else values


@np.errstate(over="ignore", invalid="ignore")
def spacing(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """The gap between neighboring floats at these values. XLA flushes smaller numbers to 0."""
    xp = array_module(values)
    return xp.fmax(xp.spacing(xp.abs(values).astype(dtype)), jnp.finfo(dtype).tiny).astype(float)


def first_loss(named: Mapping[str, object]) -> str | None:
    """What 32 bits would lose of the first of these values that they cannot hold, in words."""
    large: dict[str, float] = {}
    for name, array in _wide(named).items():
        if _exceeds_int32(array) or array.dtype == object:
            return f"the integers of {name}, which need more than 32 bits"
        if (cause := _loss(array)) is not None:
            return f"{name}: {cause}"
        if array.size == 1 and abs(array.item()) > LAST_INTEGER:
            large[name] = array.item()
    # One large number has no scale to be judged by, but two dates have their difference.
    for pair in itertools.pairwise(sorted(large, key=large.__getitem__)):
        if (cause := _loss(np.array([large[name] for name in pair]))) is not None:
            return f"{' and '.join(pair)}: {cause}"
    return None


def first_large(named: Mapping[str, object]) -> str | None:
    """The first array with numbers of the size of dates that float32 would change, in words."""
    for name, array in _wide(named).items():
        large = array[(np.abs(array) > _DATES) & (np.abs(array) < 1e19)].astype(float)
        error = np.abs(large.astype(np.float32) - large).max(initial=0)
        if large.size > 2 and 0 < np.ptp(large) < 0.9 * np.abs(large).max() and error > 1e-3:
            return f"{name}: numbers near {large.max():.3g} change by {error:.3g}"
    return None


def _wide(named: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Those that are known real numbers in 64 bits or more."""
    kinds = int | float | np.ndarray | np.generic | jax.Array
    known = {k: a for k, a in named.items() if isinstance(a, kinds) and is_known(a) and np.size(a)}
    return {k: np.asarray(a) for k, a in known.items() if getattr(a, "dtype", np.int64) in _REAL}


def is_coarse(array: NDArray) -> Bool:
    """Whether float32 data are so large that they span few floats. Traced ones must span some."""
    if getattr(array, "dtype", None) != np.float32 or array.size < 3:
        return False
    _, size, spread = _series(array)
    varies = spread > 0 if checks.is_traced(array) else True
    return ((size > LAST_INTEGER) & (spread < GRAIN * size) & varies).any()


def may_be_rounded(array: np.ndarray) -> bool:
    """Whether numbers in 32 bits look as if they could have lost something."""
    is_open_range = array.size == 2 and array.tolist() == [-np.inf, np.inf]
    if array.dtype.kind not in "fi" or not array.size or is_open_range:
        return False
    _, size, spread = _series(array)
    is_level = (spread < size / 4) & (size != 1) & (array.size > 1)
    is_large = size > (_DATES if array.size > 1 else LAST_INTEGER)
    return bool(is_large.any() or is_level.any() or np.isinf(array).any())


@np.errstate(over="ignore")
def _series(array: NDArray) -> tuple[PyTree, PyTree, PyTree]:
    """Its lines along the longest axis, with the size and the spread of their finite numbers.

    Each is judged on its own, since a table may have dates in one column.
    """
    xp = array_module(array)
    values = xp.atleast_1d(xp.asarray(array)) * 1.0
    series = xp.moveaxis(values, int(np.argmax(values.shape)), -1).reshape(-1, max(values.shape))
    low = series.min(axis=1, where=xp.isfinite(series), initial=np.inf).astype(float)
    high = series.max(axis=1, where=xp.isfinite(series), initial=-np.inf).astype(float)
    return series, xp.maximum(-low, high), high - low


def _exceeds_int32(array: np.ndarray) -> bool:
    kind = array.dtype.kind
    return kind in "iu" and array.itemsize == 8 and bool((array.astype(f"{kind}4") != array).any())


def _loss(array: np.ndarray) -> str | None:
    series, size, spread = _series(array)
    if (largest := size.max(initial=0)) > _SINGLE.max or 0 < largest < _SINGLE.tiny:
        return f"{largest:.3g} is beyond its range"
    is_level = (_NOISE * size < spread) & (spacing(size, np.float32) / 2 > GRAIN * spread)
    for line, near, span in zip(series[is_level], size[is_level], spread[is_level], strict=True):
        numbers = line[np.isfinite(line)]
        error = np.ptp(numbers.astype(np.float32) - numbers)
        if near > _SINGLE.tiny and error > GRAIN * span:
            return f"numbers near {near:.3g} that span {span:.3g} change by {error:.3g}"
    return None


class _AsJax:
    """What programs call on the JAX arrays that a result has in float32."""

    __slots__ = ()

    def block_until_ready(self) -> Self:
        return self

    @property
    def at(self) -> object:
        return jnp.asarray(np.asarray(self)).at


class _Array(_AsJax, np.ndarray):
    def __array_wrap__(self, array: np.ndarray, *_: object, **__: object) -> PyTree:
        return np.asarray(array)[()]  # what is computed from it is plain

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return np.asarray(self).__reduce_ex__(protocol)  # a pickle names no private class


class _Float(np.float64, _AsJax):  # type: ignore[misc]
    pass


def _in_numpy(leaf: object) -> object:
    if getattr(leaf, "dtype", None) not in WIDE:
        return leaf
    if (array := np.array(leaf)).ndim:
        return array.view(_Array)
    return _Float(array) if is_double(array) else array[()]
