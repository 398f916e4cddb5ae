"""`on_host`: the callback from the compiled loop to a function on the host."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.host.calls import Calls
from jaxde.host.form import Form, tabulated
from jaxde.objective import Objective, as_objective
from jaxde.outcome import Outcome, standardized
from jaxde.pytree import static

_TICKETS = itertools.count()
_OPEN: dict[int, Calls] = {}


class HostObjective(Objective):
    """An objective whose function runs on the host.

    Attributes:
        form: That of its outcomes, or None if it is taken to be bare costs.
        ticket: In a stand-in, the number of the open `Calls` that answer for it.
    """

    executor: Any = static(default=None)
    catch: tuple[type[Exception], ...] = static(default=())
    form: Form | None = static(default=None)
    ticket: Any = None

    def _outcomes(
        self, points: Any, keys: Array, wanted: Array, generation: Array, args: tuple
    ) -> Outcome:
        form = self.form or Form.of(Outcome(np.zeros((1, 2) if self.vector else 1)))
        if form.is_vector != self.vector:
            raise ValueError(
                f"on_host was given an outcome of the form {form}, but jaxde.minimize takes one "
                "cost and jaxde.pareto several."
            )
        traced = {place: arg for place, arg in enumerate(args) if checks.is_traced(arg)}
        known = tuple(None if place in traced else arg for place, arg in enumerate(args))
        like, objective = form.abstract(()), self.replace(ticket=None)

        def answer(ticket: Any, wanted: Any, *operands: Any) -> Outcome:
            if ticket is not None:
                closed = Calls(objective, (), error=KeyboardInterrupt())
                calls = _OPEN.get(np.asarray(ticket).item(0), closed)
                return calls.outcomes(form, like, wanted, operands)
            table = (calls := Calls(objective, known)).outcomes(form, like, wanted, operands)
            if calls.error is not None:
                raise calls.error
            return table

        # Under vmap, "expand_dims" makes one callback for all trials, to keep the workers busy.
        table = jax.pure_callback(
            answer,
            form.abstract(wanted.shape),
            *(self.ticket, wanted, points, jax.random.key_data(keys), generation, traced),
            vmap_method="expand_dims",
        )
        return standardized(table, len(wanted), self.vector)


def on_host(
    fun: Callable[..., Any],
    executor: concurrent.futures.Executor | None = None,
    *,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    outcome: Any = None,
) -> Objective:
    """Call `fun` as plain Python, with NumPy arrays: once for each evaluation that `nfev` counts.

    An exception from `fun` comes out of `minimize` as itself, with the attributes `point` and
    `result`. If `fun` is noisy, its key is an array that seeds `numpy.random.default_rng`.

    Args:
        fun: Returns a cost or an `Outcome`.
        executor: Runs the calls of a generation side by side. Start processes with "spawn", since
            JAX does not survive a fork. By default the calls are made one after another.
        catch: Exceptions that count as the worst cost, and do not end the run.
        outcome: What `fun` returns for some one point; only its form matters. It is needed only
            for more than a bare cost under `jit`, `vmap` or `step`, or over several processes.

    >>> import jaxde, math
    >>> result = jaxde.minimize(on_host(lambda x: math.hypot(*(x - 1))), [(-5, 5)] * 2, target=0.01)
    >>> result.message
    'reached the target'
    """
    if executor is not None and not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(8) or a "
            f"Dask client's get_executor(pure=False); got {executor!r}."
        )
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must be an exception class or a tuple of them; got {catch!r}.")
    form = None if outcome is None else Form.of(tabulated(outcome, None, None))
    own: dict[str, Any] = {"executor": executor, "catch": kinds, "form": form}
    return HostObjective(**(vars(as_objective(fun)) | own))


@contextlib.contextmanager
def opened(objective: HostObjective, args: tuple) -> Iterator[tuple[HostObjective, Calls]]:
    """A stand-in that needs no args, and the record of its calls.

    It holds neither function nor executor, so another of either causes no new compilation.
    """
    ticket = next(_TICKETS)
    _OPEN[ticket] = calls = Calls(objective, args)
    try:
        yield objective.replace(fun=None, executor=None, catch=(), ticket=ticket), calls
    finally:
        calls.error = calls.error or KeyboardInterrupt()  # a callback may still be under way
        del _OPEN[ticket]
