"""float32 or float64: what float32 would lose, and float64 without JAX's global setting."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxde import checks, compat
from jaxde.types import NDArray, PyTree, T

# Rounding matters once it reaches this fraction of a range, or of the differences in some data.
GRAIN = 1e-4

_SINGLE = np.finfo(np.float32)
_LAST_INTEGER = 2**24  # float32 has every integer up to this
_DATES = 1e5  # such as Julian ones, which may come in any order
_UNIX_TIMES = 1.0001e9, 1.9999e9
_COMPARED = 16  # numbers of each series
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
    def entered(self) -> Iterator[None]:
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


def or_float64(dtype: np.dtype) -> str:
    """The end of a sentence of advice, if there is a wider type."""
    block = f"`with {compat.ENABLE_X64}():`"
    wider = f', or pass dtype="float64" (for ask and tell, call init under {block})'
    return wider if dtype.itemsize < 8 else ""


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


def spacing(values: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """The gap between neighboring floats at these values. XLA flushes smaller numbers to 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.fmax(np.spacing(np.abs(values).astype(dtype)), np.finfo(dtype).tiny).astype(float)


def first_loss(named: Mapping[str, object]) -> str | None:
    """What 32 bits would lose of the first of these values that they cannot hold, in words."""
    large: dict[str, float] = {}
    tables: dict[int, dict[str, np.ndarray]] = {}
    for name, value in named.items():
        if not isinstance(value, int | float | np.ndarray | np.generic | jax.Array):
            continue
        if checks.is_traced(value) or getattr(value, "dtype", np.dtype(float)).itemsize < 8:
            continue
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            continue
        array = np.asarray(value)
        if _exceeds_int32(array) or (isinstance(value, int) and array.dtype == object):
            return f"the integers of {name}, which need more than 32 bits"
        if array.dtype.kind in "fiu" and (cause := _loss(array)) is not None:
            return f"{name}: {cause}"
        if array.size == 1 and array.dtype.kind in "fiu" and abs(array.item()) > _LAST_INTEGER:
            large[name] = array.item()
        if array.size > 1 and array.dtype.kind in "fiu":
            tables.setdefault(max(array.shape), {})[name] = array
    # One large number has no scale to be judged by, but two dates have their difference.
    names = sorted(large, key=large.__getitem__)
    for pair in itertools.pairwise(names):
        if (cause := _loss(np.array([large[name] for name in pair]))) is not None:
            return f"{' and '.join(dict.fromkeys(pair))}: {cause}"
    return next(filter(None, map(_loss_between, tables.values())), None)


def levelled(costs: np.ndarray) -> str | None:
    """How float32 would level some finite costs, in words, if it would."""
    with np.errstate(over="ignore"):
        rounded = costs.astype(np.float32)
    kept = np.where(np.abs(rounded) < _SINGLE.tiny, 0, rounded)
    if np.median(np.abs(kept - costs)) > 1e-2 * np.ptp(costs) > 1e-14 * np.abs(costs).max():
        return f"they are near {np.median(costs):.3g} and span {np.ptp(costs):.3g}"
    return None


def was_rounded(array: NDArray) -> bool:
    """Whether float32 data are so large that their differences are mostly rounding."""
    if checks.is_traced(array) or getattr(array, "dtype", None) != np.float32 or array.size < 3:
        return False
    values = np.asarray(array)
    low, high = float(values.min()), float(values.max())
    if low == high:
        return _UNIX_TIMES[0] < low < _UNIX_TIMES[1]
    return _LAST_INTEGER < low < high < low + 1e3 * spacing(low, values.dtype) < np.inf


def may_be_rounded(array: np.ndarray) -> bool:
    """Whether numbers in 32 bits look as if they could have lost something."""
    is_open_range = array.size == 2 and array.tolist() == [-np.inf, np.inf]
    if array.dtype.kind not in "fi" or not array.size or is_open_range:
        return False
    _, size, spread = _series(array)
    is_level = (spread < size / 4) & (size != 1) & (array.size > 1)
    return bool((size > _LAST_INTEGER).any() or is_level.any() or np.isinf(array).any())


def _series(array: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its lines along the longest axis, with the size and the spread of their finite numbers.

    Each is judged on its own, since a table may have dates in one column.
    """
    series = _lines(np.atleast_1d(np.asarray(array)))
    low, high = (end(series, axis=1).astype(float) for end in (np.min, np.max))
    if not np.isfinite([low, high]).all():
        finite = np.isfinite(series)
        low = series.min(axis=1, where=finite, initial=np.inf).astype(float)
        high = series.max(axis=1, where=finite, initial=-np.inf).astype(float)
        series, low, high = (a[low <= high] for a in (series, low, high))
    with np.errstate(over="ignore"):
        return series, np.maximum(-low, high), high - low


def _lines(values: np.ndarray) -> np.ndarray:
    return np.moveaxis(values, np.argmax(values.shape), -1).reshape(-1, max(values.shape))


def _exceeds_int32(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iu" or array.itemsize < 8 or not array.size:
        return False
    limits = np.iinfo(f"{array.dtype.kind}4")
    return bool(array.min() < limits.min or array.max() > limits.max)


def _loss(array: np.ndarray) -> str | None:
    if not array.size:
        return None
    series, size, spread = _series(array)
    largest = size.max(initial=0)
    if largest > _SINGLE.max or 0 < largest < _SINGLE.tiny:
        return f"{largest:.3g} is beyond its range"
    # Only numbers that are far from 0 for their spread can lose their differences.
    for row in np.flatnonzero((_NOISE * size < spread) & (spread < size / 4)):
        line, grain = series[row], spacing(size[row], _SINGLE.dtype) / 2
        # In dates the step from one to the next matters, however long they span.
        has_steps = size[row] > _DATES or (line[1:] >= line[:-1]).all()
        if grain <= GRAIN * spread[row] and not has_steps:
            continue
        numbers = np.unique(line[np.isfinite(line)]).astype(float)
        step = np.median(np.diff(numbers)) if has_steps else spread[row]
        allowed = min(GRAIN * spread[row], _fraction_of_step(size[row]) * step)
        if (error := np.abs(numbers.astype(np.float32) - numbers).max()) > allowed:
            return f"numbers near {size[row]:.3g} that differ by {step:.3g} change by {error:.3g}"
    return None


def _loss_between(arrays: dict[str, np.ndarray]) -> str | None:
    """Series of one length that run close together, as starts and ends do, hold a difference."""
    samples = [a[:, :: -(-a.shape[1] // _COMPARED)] for a in map(_lines, arrays.values())]
    names = np.repeat(list(arrays), [len(a) for a in samples])
    series = np.concatenate(samples, dtype=float)
    series[~np.isfinite(series)] = np.nan
    # Order by a median, so that a missing entry does not part two neighbors.
    order = np.argsort(_medians(series))
    names, series = names[order], series[order]
    exact, rounded = np.diff([series, series.astype(np.float32)], axis=1)
    size, step, error = (_medians(np.abs(a)) for a in (series[1:], exact, rounded - exact))
    # Small numbers that are so close are more likely the tail of a decay.
    is_judged = (size > 1) & (step > _NOISE * size)
    for row in np.flatnonzero(is_judged & (error > _fraction_of_step(size) * step)):
        return (
            f"{' and '.join(dict.fromkeys(names[row : row + 2]))}: numbers near {size[row]:.3g} "
            f"that differ by {step[row]:.3g} change by {error[row]:.3g}"
        )
    return None


def _medians(rows: np.ndarray) -> np.ndarray:
    """Of the numbers that are not NaN. `np.nanmedian` is slow, and warns."""
    return np.sort(rows)[np.arange(len(rows)), (~np.isnan(rows)).sum(axis=1) // 2]


def _fraction_of_step(size: np.ndarray) -> np.ndarray:
    """How much of a difference between numbers of this size rounding may take."""
    return np.where(size > _LAST_INTEGER, GRAIN, 1e-2)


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
        """What is computed from it is plain."""
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Float(np.float64, _AsJax):  # type: ignore[misc]
    pass


def _in_numpy(leaf: object) -> object:
    if getattr(leaf, "dtype", None) not in (np.float64, np.int64, np.uint64, np.complex128):
        return leaf
    array = np.array(leaf)
    if array.ndim:
        return array.view(_Array)
    return _Float(array) if is_double(array) else array[()]


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
