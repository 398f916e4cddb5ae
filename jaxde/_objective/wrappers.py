"""How an objective is called: with what arguments, and on how many points at once."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxde._base import checks
from jaxde._base import outcome as outcomes
from jaxde._base.outcome import Outcome
from jaxde._base.pytree import KW_ONLY, Settings, concatenate, index_leaves, static
from jaxde._base.tally import CallTally
from jaxde._base.types import Bool, Check, Int, PyTree, T, UserFunction
from jaxde._space import Space


class Objective(Settings):
    """A function and the way to call it: `fun(x, [key], [generation], *args)`."""

    fun: UserFunction
    _: KW_ONLY
    noisy: bool = static(default=False)
    shared_key: bool = static(default=False)
    dynamic: bool = static(default=False)
    batched: bool = static(default=False)
    chunk: int | None = static(default=None)
    vector: bool = static(default=False)
    summed: bool = static(default=False)  # the constraints are kept as one violation
    units: Array | None = None  # the equalities are divided by these
    raw: bool = static(default=False)  # neither is done, since `tell` sees to both
    mesh: Mesh | None = static(default=None)  # its devices share the rows

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)

    def at(
        self, space: Space, x: Array, keys: Array, generation: Int, args: tuple, wanted: Bool = True
    ) -> Outcome:
        """The outcomes at rows of coordinates."""
        return self.evaluate(space, space.values(x), keys, jnp.asarray(generation), args, wanted)[0]

    @property
    def is_parallel(self) -> bool:
        """Whether it is known to evaluate many points in the time of one."""
        return self.batched or self.mesh is not None

    @property
    def at_once(self) -> int:
        """The number of points that fills its workers, if it has a known number of them."""
        return 1

    @property
    def narrow_floats(self) -> tuple[np.dtype, ...]:
        """The types of fewer than 32 bits that it is known to compute in."""
        return ()

    @property
    def spares_calls(self) -> bool:
        """Whether a candidate may cost no evaluation, so that a budget lasts for more of them."""
        return False

    def points(self, space: Space, values: list[Array]) -> PyTree:
        """What `call` takes for these values of the variables."""
        return space.structure.unflatten(values)

    def evaluate(
        self,
        space: Space,
        values: list[Array],
        keys: Array,
        generation: Array,
        args: tuple,
        wanted: Bool = True,
        tally: CallTally | None = None,
    ) -> tuple[Outcome, CallTally | None]:
        """The standardized outcomes of points that have one row each, and the tally after them.

        Only a run on the host keeps a tally, and leaves out the rows that are not `wanted`.
        """
        whole, rows, count = (self, generation, args), (self.points(space, values), keys), len(keys)
        with self.explain_errors(args):
            if self.mesh is None:
                return self.as_kept(_evaluate_rows(whole, rows)), tally
            rows = pad_rows(rows, count + -count % self.mesh.size)
            outcome = over_devices(_evaluate_rows, self.mesh, whole, rows)
        return self.as_kept(index_leaves(outcome, slice(count))), tally

    def as_kept(self, outcome: Outcome) -> Outcome:
        """A standardized outcome in the form that the state has."""
        if self.raw:
            return outcome
        outcome = outcomes.in_units(outcome, self.units)
        return outcomes.with_summed_violation(outcome) if self.summed else outcome

    def pieces(self, count: int) -> set[int]:
        """The numbers of points that a batched `fun` gets at once, out of so many."""
        own = count if self.mesh is None else -(-count // self.mesh.size)
        size = min(self.chunk or own, own)
        return {size, own % size or size}

    def call(self, x: PyTree, key: Array, generation: Array, args: tuple) -> PyTree:
        """What `fun` returns for a point, or if it is batched for several."""
        extras = (key,) * self.noisy + (generation,) * self.dynamic
        return _check_returned(self.fun(x, *extras, *args), key.shape, self.vector)

    @contextlib.contextmanager
    def explain_errors(self, args: tuple) -> Iterator[None]:
        """Turn the errors of a function that cannot be traced or so called into advice."""
        try:
            yield
        except (TypeError, IndexError, ValueError) as error:
            kinds = jax.errors.JAXTypeError, jax.errors.JAXIndexError
            # NumPy wraps JAX's error in its own, and a traced size has no error class.
            is_wrapped = isinstance(error.__cause__, kinds) and not isinstance(error, TypeError)
            if isinstance(error, kinds) or is_wrapped or "concrete values" in str(error):
                raise TypeError(
                    f"JAX cannot trace fun ({type(error).__name__}, above). Write it with "
                    "jax.numpy, with jnp.where for `if`, and bind sizes with functools.partial, "
                    "since numbers in args are traced. Pass pandas data as .to_numpy(). Wrap any "
                    "other code, such as NumPy's, in jaxde.on_host(fun)."
                ) from error
            self.check_arguments(error, args)
            raise

    def check_arguments(self, error: BaseException, args: tuple) -> None:
        """If that is why a call failed, say that `fun` takes other arguments than it gets."""
        if not isinstance(error, TypeError) or "positional argument" not in str(error):
            return
        given = ["x", *["key"] * self.noisy, *["generation"] * self.dynamic]
        given += [f"args[{place}]" for place in range(len(args))]
        try:
            inspect.signature(self.fun).bind(*given)
        except ValueError:  # it has no signature
            return
        except TypeError as mismatch:
            raise TypeError(
                f"fun is called as fun({', '.join(given)}): {mismatch}. For a random key wrap it "
                "in jaxde.noisy(fun), for the generation in jaxde.dynamic(fun); pass data in args=."
            ) from error


def as_objective(fun: UserFunction) -> Objective:
    checks.function("fun", fun, "lambda x: jnp.sum(x**2)")
    return fun if isinstance(fun, Objective) else Objective(fun)


def noisy(fun: UserFunction, *, shared_key: bool = False) -> Objective:
    """Mark a stochastic objective, `fun(x, key, *args)`: each evaluation gets a fresh JAX key.

    With `shared_key`, all candidates of a generation get the same key (common random numbers).
    They then meet the same episodes or scenarios, so that luck decides far less of their order.
    """
    checks.instance("shared_key", shared_key, bool, "True or False")
    return as_objective(fun).replace(noisy=True, shared_key=shared_key)


def dynamic(fun: UserFunction) -> Objective:
    """Mark an objective that changes, `fun(x, generation, *args)`; generations count from 0.

    If it is noisy too, the key comes before the generation.
    """
    return as_objective(fun).replace(dynamic=True)


def batched(fun: UserFunction) -> Objective:
    """Mark a vectorized objective: it gets all candidates on a first axis, and returns costs.

    If it is noisy too, it gets an array of keys, one for each candidate.
    """
    return as_objective(fun).replace(batched=True)


def chunked(fun: UserFunction, size: int) -> Objective:
    """Evaluate at most `size` candidates of a trial at once, to bound the memory that fun takes."""
    return as_objective(fun).replace(chunk=checks.integer("size", size))


def over_devices(fun: Callable[..., T], mesh: Mesh, whole: object, *batch: object) -> T:
    """`fun(whole, *batch)`, with each device on its own rows and no communication."""

    # An empty input crashes the compiler of JAX 0.11.2, so each device makes its own.
    def share(given: list[Array], devices: int, a: Array) -> Array:
        return given.pop(0) if np.size(a) else jnp.zeros((len(a) // devices, *a.shape[1:]), a.dtype)

    def own(common: list[Array], rows: list[Array]) -> T:
        rows = jax.tree.map(functools.partial(share, rows, mesh.size), batch)
        return fun(jax.tree.map(functools.partial(share, common, 1), whole), *rows)

    rows = PartitionSpec(mesh.axis_names)
    specs = PartitionSpec(), rows
    sharded = jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return sharded(*([a for a in jax.tree.leaves(tree) if np.size(a)] for tree in (whole, batch)))


def pad_rows(tree: T, rows: int) -> T:
    """Every leaf filled up to so many rows with copies of its first."""

    def fill(a: Array) -> Array:
        spare = jnp.broadcast_to(a[:1], (rows - len(a), *a.shape[1:]))
        return jnp.concatenate([a, spare]) if len(spare) else a

    return jax.tree.map(fill, tree)


def _check_returned(returned: PyTree, shape: tuple[int, ...], vector: bool) -> PyTree:
    """What `fun` returned for a batch of this shape, with several costs as one array."""

    def as_float(leaf: object) -> object:  # JAX would refuse or misread these constants
        is_odd = np.ma.is_masked(leaf) or (isinstance(leaf, int) and abs(leaf) > checks.MOST)
        return checks.real_array("fun's value", leaf, np.nan) * 1.0 if is_odd else leaf

    returned = jax.tree.map(as_float, returned)
    outcomes.check_constraints(outcome := outcomes.as_outcome(returned))
    cost = outcome.cost
    if vector:
        cost = jnp.stack(cost, axis=-1) if isinstance(cost, tuple | list) else jnp.asarray(cost)
        if cost.ndim != len(shape) + 1 or cost.shape[:-1] != shape or cost.shape[-1] < 2:
            raise ValueError(
                "fun must return a vector of two or more costs for a point; got shape "
                f"{cost.shape}. For a single cost, use jaxde.minimize."
            )
        return returned.replace(cost=cost) if isinstance(returned, Outcome) else cost
    if not isinstance(cost, Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(
            f"fun must return a number or an Outcome; got {type(cost).__name__}. To return more "
            "than the cost, use Outcome(cost, aux=...); for several costs, jaxde.pareto."
        )
    if jnp.shape(cost) != shape:
        wanted = f"one cost for each of its {shape[0]} points" if shape else "one number"
        raise ValueError(
            f"fun must return {wanted}; got shape {jnp.shape(cost)}. Reduce it to one cost a "
            "point, for instance with jnp.sum, or use jaxde.pareto for several objectives."
        )
    return returned


def _evaluate_rows(whole: tuple[Objective, Array, tuple], rows: tuple[PyTree, Array]) -> Outcome:
    """The points and keys of one device, in chunks. `whole` has the generation and the args too."""
    (objective, generation, args), count = whole, len(rows[1])
    if (size := objective.chunk or count) >= count:
        call = functools.partial(objective.call, generation=generation, args=args)
        returned = (call if objective.batched else jax.vmap(call))(*rows)
        return outcomes.standardize(returned, count, objective.vector)
    even, evaluate = count - count % size, functools.partial(_evaluate_rows, whole)
    chunks = jax.tree.map(lambda a: a[:even].reshape(even // size, size, *a.shape[1:]), rows)
    outcome = jax.tree.map(lambda a: a.reshape(even, *a.shape[2:]), jax.lax.map(evaluate, chunks))
    if even < count:
        outcome = concatenate(outcome, evaluate(index_leaves(rows, slice(even, None))))
    return outcome


ObjectiveField = Annotated[UserFunction, Check(lambda _, fun: as_objective(fun))]
