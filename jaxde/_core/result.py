"""What a run returns."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.precision import array_module
from jaxde._base.pytree import Record, Replaceable, required, static
from jaxde._base.types import Int, NDArray, PyTree, Scalar
from jaxde._core import Fitness, State, Status, resolution
from jaxde._core.state import where_it_lies

_REASONS: dict[int, str] = {
    Status.RUNNING: "still running",
    Status.TARGET: "reached the target",
    Status.CONVERGED: "converged",
    Status.MAX_EVALUATIONS: "used up max_evaluations",
    Status.MAX_GENERATIONS: "used up max_generations",
    Status.MAX_SECONDS: "used up max_seconds",
    Status.CALLBACK: "stopped by the callback",
    Status.INTERRUPTED: "interrupted",
    Status.EXHAUSTED: "used up the space",
    Status.STUCK: "found no further point to evaluate",
    Status.INVALID: "did not start: a traced bound, x0, F, CR or budget is out of range, or state "
    "is from another objective",
}


_FAILURES = {"exception": "raised an exception", "timeout": "timed out", "crash": "crashed"}


@dataclasses.dataclass(frozen=True)
class Remark(Replaceable):
    """For the message. It is no part of a pytree's structure, so that any results can be stacked.

    Attributes:
        text: The first exception that was caught.
        is_cut: Whether calls were given up.
    """

    text: str = dataclasses.field(default="", compare=False)
    is_cut: bool = dataclasses.field(default=False, compare=False)


class Conclusion(Record):
    """How a run ended: what the results of `minimize` and `pareto` have in common."""

    nfev: Array
    nit: Array
    status: Array
    success: Array
    population: PyTree
    history: PyTree
    state: State
    rules: tuple[str, ...] = static(default=())
    resolution: Int = 0
    failed: NDArray | tuple[int, ...] = (0,) * len(_FAILURES)
    failure: Remark = static(default=Remark())
    njev: Int = 0

    @property
    def failures(self) -> dict[str, NDArray]:
        """The calls on the host that count as the worst, by cause: exception, timeout and crash."""
        counts = array_module(self.failed).asarray(self.failed)
        return {cause: counts[..., place][()] for place, cause in enumerate(_FAILURES)}

    @property
    def message(self) -> str | np.ndarray:
        """How the trial ended, in words; for several trials, an array of strings."""
        columns: tuple = self.status, self.success, self.resolution, *self._best_found()
        columns += self.nfev, *self.failures.values()
        messages = np.vectorize(self._message, otypes=[object])(*map(np.asarray, columns))
        return messages if messages.ndim else messages.item()

    @property
    def population_mask(self) -> Array:
        """Which rows of `population` are members. The others are padding, and repeat the first."""
        return self.state.population_mask

    def _endings(self) -> list[tuple[str, str]]:
        """For `repr`: each message of a batch, with the number of trials that have it."""
        messages, counts = np.unique(self.message, return_counts=True)
        return [("message", f"{n} x {text}") for text, n in zip(messages, counts, strict=True)]

    def _gradients(self) -> list[tuple[str, str]]:
        """For `repr`, if any were taken."""
        counts = np.asarray(self.njev)
        text = _spread(counts, ",") if counts.ndim else f"{counts:,}"
        return [("njev", text)] if counts.any() else []

    def _message(
        self, status: int, success: bool, level: int, fun: float, violation: float, *calls: int
    ) -> str:
        nfev, *failed = calls
        reason = self._reason(status, level)
        if status == Status.MAX_SECONDS and self.failure.is_cut:
            reason += " and gave up the calls in flight (timeout= ends any that hang)"
        causes = [f"{n:,} {words}" for n, words in zip(failed, _FAILURES.values(), strict=True)]
        causes[0] += f" (first {checks.printable(self.failure.text)})" if self.failure.text else ""
        causes = [cause for cause, count in zip(causes, failed, strict=True) if count]
        failures = f"; {sum(failed):,} of {nfev:,} calls failed: {', '.join(causes)}" * any(failed)
        is_lost = resolution.is_far_off(level)
        if success or is_lost or status in (Status.INVALID, Status.INTERRUPTED):
            return reason + failures
        if status == Status.TARGET:
            return "stopped at the target, but a fresh estimate of x does not meet it" + failures
        if nfev == 0:
            is_screened = 0 < violation < np.inf
            return f"{reason}; {'no point passed the screen' if is_screened else 'no call ended'}"
        if sum(failed) == nfev:
            return f"{reason}; fun failed at every point: {', '.join(causes)}"
        return f"{reason}; {self._shortfall(fun, violation)}{failures}"

    def _reason(self, status: int, level: int) -> str:
        rule, is_lost = status - Status.RULE, resolution.is_far_off(level)
        reason = (
            _REASONS[status] if rule < 0 else f"stopped by {checks.printable(self.rules[rule])}"
        )
        rounding = resolution.describe(level, self._best_found()[0].dtype)
        if rounding is not None and (status != Status.TARGET or is_lost):
            is_a_claim = status in (Status.CONVERGED, Status.TARGET)
            reason = f"stopped, as {rounding}" if is_a_claim else f"{reason}; {rounding}"
        return reason

    @required
    def _best_found(self) -> tuple[NDArray, NDArray]:
        """The cost and the violation, with one number for each trial."""

    @required
    def _shortfall(self, fun: float, violation: float) -> str:
        """Why a trial is no success."""


class _Answer(Record):
    x: PyTree
    fun: Array
    violation: Array
    aux: PyTree


class Result(Conclusion, _Answer):
    """The answer of `minimize`. With `trials=n`, every array has a leading axis of n.

    The arrays are JAX's; but those in 64 bits are NumPy's while JAX's x64 is off.

    Attributes:
        x: The best point ever evaluated, in the structure of the space.
        fun: Its cost; infinite if no cost was ever finite.
        violation: Its summed violation of the constraints; 0 if it is feasible.
        aux: What its `Outcome` held as `aux`.
        nfev: The number of points evaluated, the initial population included. Those that the
            cache or the screen of `on_host` has answered do not count.
        njev: The number of gradients or Jacobians that `Acceleration`, `NewtonRepair` and the
            polish have taken.
        nit: The number of generations after the initial population.
        status: Why the trial stopped, as a value of `Status`.
        success: Whether `x` is feasible and has a finite cost, at or below `target` if given.
            It is false too if rounding or an equality's default tolerance has left `x` far off.
        population: The last members, in the structure of the space. A population that changes
            size, as the default's does, is padded: `population_mask` says which rows are members.
            `state.costs` has their costs.
        history: What `history` recorded, or None.
        state: The algorithm's last state.
        failures: For `on_host`, the number of calls that failed by "exception", "timeout" and
            "crash".
        rules, resolution, failed, failure: What `message` is made from.
    """

    _target: Scalar = np.inf  # for `stats`: without one, `success` says nothing of the cost

    def best(self) -> "Result":
        """The best trial's result: the smallest violation, and among equals the lowest cost."""
        if self.fun.ndim == 0:
            return self
        if not self.state.space.has_objects:
            return self._best_trial()
        # JAX cannot index the objects of a `Choice`.
        best = self.replace(x=tuple(np.indices(self.fun.shape)), population=None)._best_trial()
        x, population = jax.tree.map(lambda a: a[best.x], (self.x, self.population))
        return best.replace(x=x, population=population)

    @where_it_lies
    def _best_trial(self) -> "Result":
        ranking = Fitness.feasible_first(self.fun.ravel(), self.violation.ravel())
        index = jnp.unravel_index(ranking.best(), self.fun.shape)
        return jax.tree.map(lambda a: jnp.asarray(a)[index] if np.ndim(a) else a, self)

    def _best_found(self) -> tuple[NDArray, NDArray]:
        return self.fun, self.violation

    def _shortfall(self, fun: float, violation: float) -> str:
        if violation > 0:
            return "x is infeasible, and the least violating point that was found"
        if not np.isfinite(fun):
            return "the objective was NaN or infinite at every point"
        return "the target was not reached"

    def __repr__(self) -> str:
        if checks.is_traced(self.fun) or not isinstance(self.fun, Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun}, ...)"
        return as_table(self._many_trials() if np.ndim(self.fun) else self._one_trial())

    def _one_trial(self) -> list[tuple[str, str]]:
        with np.printoptions(precision=6, threshold=12, linewidth=88):
            x = str(_plain(self.x)).replace("\n", "\n" + " " * 11)
        return [
            ("message", str(self.message)),
            ("success", str(self.success)),
            ("fun", f"{self.fun:.8g}"),
            *([("violation", f"{self.violation:.3g}")] if self.violation else []),
            ("x", x),
            ("nfev", f"{self.nfev:,} in {self.nit:,} generations"),
            *self._gradients(),
        ]

    def _many_trials(self) -> list[tuple[str, str]]:
        success = np.asarray(self.success)
        return [
            ("trials", " x ".join(map(str, self.fun.shape))),
            ("success", f"{success.sum()} ({success.mean():.1%})"),
            ("fun", _spread(self.fun, ".6g")),
            ("nfev", _spread(self.nfev, ",")),
            *self._gradients(),
            *self._endings(),
        ]


def as_given(result: Result) -> Result:
    """With the objects of each `Choice` in the place of their indices."""
    given = result.state.space.as_given
    return result.replace(x=given(result.x), population=given(result.population))


def as_table(lines: list[tuple[str, str]]) -> str:
    return checks.printable("\n".join(f"{name:>9}: {text}" for name, text in lines))


def _spread(values: NDArray, form: str) -> str:
    least, median, most = np.quantile(np.asarray(values), [0, 0.5, 1], method="lower")
    return f"least {least:{form}}, median {median:{form}}, most {most:{form}}"


class _Printed(str):
    def __repr__(self) -> str:
        return self


def _plain(point: PyTree) -> PyTree:
    """The point with arrays that print as bare numbers, also inside a dict."""

    def plain(leaf: object) -> object:
        is_array = isinstance(leaf, Array | np.ndarray | np.number | np.bool_)
        return _Printed(np.array2string(np.asarray(leaf), separator=", ")) if is_array else leaf

    return jax.tree.map(plain, point)
