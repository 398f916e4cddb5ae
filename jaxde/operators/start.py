"""`DE(start=...)`: `start(draws, context, rows)` returns a matrix with a member in each row."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.pytree import KW_ONLY, Settings, required, where
from jaxde._base.types import Check, Count, NonNegative, PyTree, UserFunction, function_like
from jaxde._core import Context, Draws, Outcome
from jaxde._space.layout import Space, as_values
from jaxde.operators.pool import Start
from jaxde.operators.repair import mirror

__all__ = ["Gaussian", "Given", "HitAndRun", "halton", "latin_hypercube", "sobol", "uniform"]

_TRIES = 60  # of `HitAndRun` on one line; each takes about half off it, so by then nothing is left


def uniform(draws: Draws, context: Context, rows: int) -> Array:
    """Initialize the population with independent points, uniform within the bounds.

    This is the default, `DE(start=uniform)`. An unbounded variable uses its initial range.
    """
    box = context.box
    return draws.uniform((rows, len(box.low)), box.start_low, box.start_high)


def latin_hypercube(draws: Draws, context: Context, rows: int) -> Array:
    """Initialize the population with one point in each of `rows` equal slices of every range."""
    shape = rows, context.space.dimension
    slices = jnp.argsort(draws.bits(shape), axis=0)
    return _scale_to_box(context, (slices + draws.uniform(shape)) / rows)


def halton(draws: Draws, context: Context, rows: int) -> Array:
    """Initialize the population with a scrambled Halton sequence, which has low discrepancy.

    The points get a random cyclic shift in each coordinate, so that independent trials differ.
    """
    from scipy.stats import qmc  # it takes a second to import

    # Unscrambled, the first few points lie on a line in the coordinates with large primes.
    points = jnp.asarray(qmc.Halton(context.space.dimension, rng=0).random(rows))
    return _scale_to_box(context, (points + draws.uniform((1, points.shape[1]))) % 1)


def sobol(draws: Draws, context: Context, rows: int) -> Array:
    """Initialize the population with a scrambled Sobol sequence, which has low discrepancy.

    It is shifted at random as in `halton`, and most even if the population size is a power of 2.
    """
    from scipy.stats import qmc

    sequence = qmc.Sobol(context.space.dimension, rng=0).random_base2((rows - 1).bit_length())
    points = jnp.asarray(sequence[:rows])
    return _scale_to_box(context, (points + draws.uniform((1, points.shape[1]))) % 1)


def _scale_to_box(context: Context, unit: Array) -> Array:
    return context.box.start_low[None] + context.box.width[None] * unit


def _as_points(name: str, points: PyTree) -> PyTree:
    def check(leaf: PyTree) -> PyTree:
        if not checks.is_traced(leaf) and not np.isfinite(checks.real_array(name, leaf)).all():
            raise ValueError(f"{name} must be finite; got {leaf!r}.")
        is_large = not isinstance(leaf, Array) and np.abs(leaf).max(initial=0) > checks.MOST
        return np.asarray(leaf, float) if is_large else leaf  # JAX would wrap an integer around

    return jax.tree.map(check, points)


_Points = Annotated[PyTree, Check(_as_points)]


class Initializer(Settings):
    """An initialization that holds points of the search space."""

    @required
    def check(self, space: Space) -> None:
        """Raise an error for points that are known to be outside the search space."""

    def count(self, space: Space) -> int:
        """How many of the first rows are given points, which must all be evaluated."""
        return 0


class Gaussian(Initializer):
    """Initializes the population from a normal distribution, reflected at the bounds.

    Attributes:
        center: The mean, a point of the space such as a guess. By default the middle of the bounds.
        spread: The standard deviation, as a fraction of each coordinate's range.
    """

    center: _Points = None
    spread: NonNegative = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.spread) and self.spread == 0:
            raise ValueError("spread must be above 0, or all members are equal and none can move.")

    def check(self, space: Space) -> None:
        if self.center is not None:
            space.encode(self.center, "center")

    def __call__(self, draws: Draws, context: Context, rows: int) -> Array:
        box = context.box
        center = box.start_low + box.width / 2
        if self.center is not None:
            given = context.space.encode(self.center, "center")
            center = jnp.where(jnp.isfinite(given), given, center)
        noise = draws.normal((rows, len(center)))
        return mirror(box, center[None] + self.spread * box.width[None] * noise)


class Given(Initializer):
    """Initializes the population with your own points, for a warm start.

    To start from an earlier result, pass `result.population[result.population_mask]`. All the
    points are evaluated, even if the first search has fewer members; the best then survive.

    Attributes:
        points: In the structure of the space, with the members on the first axis of each array.
        rest: The initialization of any further members, and of all members after a restart.
    """

    points: _Points
    rest: Start = uniform

    def check(self, space: Space) -> None:
        self._encode(space)
        if isinstance(self.rest, Initializer):
            self.rest.check(space)

    def count(self, space: Space) -> int:
        return len(self._encode(space))

    def __call__(self, draws: Draws, context: Context, rows: int) -> Array:
        given = self._encode(context.space)
        if len(given) > rows:
            raise ValueError(
                f"points has {len(given)} members, and the population only {rows}. Pass "
                f"population_size={len(given)}, or fewer points."
            )
        x = self.rest(draws, context, rows)
        kept = jnp.isfinite(given) & (context.restarts == 0)
        return x.at[: len(given)].set(jnp.where(kept, given, x[: len(given)]))

    def _encode(self, space: Space) -> Array:
        try:
            arrays = [as_values("points", a) for a in space.structure.flatten_up_to(self.points)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"points must have the structure of the space, {space.structure}, with the members "
                f"on the first axis of each array; got {jax.tree.structure(self.points)}."
            ) from error
        count = max(1, *(len(one) if one.ndim else 1 for one in arrays))
        shapes = [(count, *variable.value_shape) for variable in space.variables]
        if [one.shape for one in arrays] != shapes:
            raise ValueError(
                f"points must have the members on the first axis of each array, as in {shapes}; "
                f"got shapes {[one.shape for one in arrays]}."
            )
        x = jax.vmap(lambda values: space.encode(space.structure.unflatten(values)))(arrays)
        if not checks.is_traced(x) and not np.isfinite(x).all():
            strays = np.flatnonzero(~np.isfinite(x).all(axis=1)).tolist()
            raise ValueError(
                f"points must lie in the space; those in rows {strays} do not. Move them inside, "
                "or widen the bounds."
            )
        return x


class HitAndRun(Initializer):
    """Initializes the population evenly over a feasible region, by hit-and-run sampling.

    Each member takes a random walk from `inside`. A step picks a random line and moves to a uniform
    point on the part of it that is inside the region and the bounds (Price et al. 2005, 7.7.5). Use
    it for a region that uniform sampling would miss, such as a small polytope. Only the initial
    population is confined, so the objective function must return the constraints too.

    Attributes:
        inequality: A cheap JAX function of a point that is at most 0 in the region, such as
            `lambda x: A @ x - b`. Its calls are not counted in `nfev`.
        inside: A point well inside the region, in the structure of the search space.
        steps: The length of each walk. A thin or high-dimensional region needs more steps.
    """

    inequality: Annotated[UserFunction, function_like("lambda x: A @ x - b")]
    inside: _Points
    _: KW_ONLY
    steps: Count = 100

    def check(self, space: Space) -> None:
        worst = self._worst(space, space.encode(self.inside, "inside"))
        if not checks.is_traced(worst) and not worst < 0:
            raise ValueError(
                f"inside must make every inequality negative; at {self.inside!r} one is {worst:g}. "
                "Move it away from the boundary of the region."
            )

    def __call__(self, draws: Draws, context: Context, rows: int) -> Array:
        box, space = context.box, context.space
        first = space.encode(self.inside, "inside")
        first = jnp.where(jnp.isfinite(first), first, box.start_low + box.width / 2)
        # Without bounds, the point may lie beyond the range.
        corners = jnp.stack([jnp.minimum(box.start_low, first), jnp.maximum(box.start_high, first)])

        def step(number: Array, x: Array) -> Array:
            own = draws.fold(number)
            direction = own.normal(x.shape) * box.width[None]
            reach, moves = (corners[:, None] - x[None]) / direction[None], direction != 0
            back = reach.min(axis=0).max(axis=1, where=moves, initial=-jnp.inf)
            forth = reach.max(axis=0).min(axis=1, where=moves, initial=jnp.inf)

            def try_again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                """A miss becomes the end of its side. In a convex region the hit is uniform."""
                tried, wanted, found, back, forth = carry
                t = own.fold(tried).uniform(rows, back, forth)
                point = x + t[:, None] * direction
                hits = jnp.isfinite(t) & (jax.vmap(lambda p: self._worst(space, p))(point) <= 0)
                ends = where(t < 0, (t, forth), (back, t))
                return tried + 1, wanted & ~hits, where(wanted & hits, point, found), *ends

            carry: tuple[Array, ...] = jnp.int32(0), jnp.ones(rows, bool), x, back, forth
            carry = jax.lax.while_loop(lambda c: (c[0] < _TRIES) & c[1].any(), try_again, carry)
            return box.clip(carry[2])

        return jax.lax.fori_loop(0, self.steps, step, jnp.tile(first, (rows, 1)))

    def _worst(self, space: Space, x: Array) -> Array:
        returned = self.inequality(space.decode(x))
        values = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(returned)]
        if isinstance(returned, Outcome) or not values or any(a.dtype == bool for a in values):
            raise TypeError(
                f"inequality must return numbers that are at most 0 in the region; got "
                f"{returned!r}. For x[0] + x[1] <= 1 write x[0] + x[1] - 1."
            )
        return jnp.concatenate(values).max()
