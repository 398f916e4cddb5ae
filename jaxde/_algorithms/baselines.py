"""Random search and grid search: the baselines that any method has to beat."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.de import ControlReport
from jaxde._base import checks
from jaxde._base.outcome import Outcome, fitness_of
from jaxde._base.pytree import Record, static, where
from jaxde._base.types import Count, Int
from jaxde._core import Algorithm, Context, Draws, Members, Outlook, Population, Proposal, Sizes
from jaxde.operators import uniform
from jaxde.operators.pool import Start


class Grid(Record):
    """The points on each axis, the evaluations in all, and the points of `x0` that come first."""

    levels: Array
    total: Array
    lead: Array


class Scan(Population):
    """The best point that each row has seen. It has settled when no point is left to try."""

    @property
    def settled(self) -> Array:
        return jnp.zeros_like(self.made, bool) if self.memory is None else self.left == 0

    @property
    def left(self) -> Array:
        return self.memory.total - self.made


class _Baseline(Algorithm[Scan]):
    population_size: Count = static(default=100)

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(self.population_size)

    def update(
        self, draws: Draws, context: Context, search: Scan, proposal: Proposal, outcome: Outcome
    ) -> Scan:
        live, new, old = proposal.mask, fitness_of(outcome), search.members.fitness
        tried = live & (search.made > 0)
        flags = jnp.stack([tried, tried & ~old.beats(new), tried & new.beats(old)])
        return search.replace(
            members=where(live & ~old.beats(new), Members(proposal.x, outcome), search.members),
            made=search.made + live.sum(dtype=jnp.int32),
            report=search.report.replace(counts=flags.sum(axis=1, dtype=jnp.int32)),
        )

    def _start_scan(self, x: Array, example: Outcome, x0: Array | None, grid: Grid | None) -> Scan:
        size = jnp.int32(len(x)) if grid is None else jnp.clip(grid.total, 1, len(x))
        # Released histories and checkpoints have an F and a CR of 0 for these.
        return Scan.first(x, example, x0, grid).replace(size=size, report=ControlReport.blank())


class RandomSearch(_Baseline):
    """Random search: independent points until the budget is spent.

    It is the baseline that any other method has to beat. By default every coordinate is drawn as

    .. math:: x_j = l_j + r_j (u_j - l_j)

    where :math:`l_j` and :math:`u_j` are its bounds and :math:`r_j` is uniform on (0, 1). It learns
    nothing, so it is a poor choice for an accurate result or beyond a few variables: use `Auto`.

    Attributes:
        population_size: The number of points that are evaluated at once.
        start: Draws the points of each generation, as it draws the initial population of a `DE`.

    Example:
        >>> from jaxde import RandomSearch, minimize, problems
        >>> sphere = problems.sphere(2)
        >>> minimize(sphere.fun, sphere.space, algorithm=RandomSearch(), target=10).message
        'reached the target'
    """

    start: Start = uniform

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Scan:
        return self._start_scan(self._draw(draws, context), example, x0, None)

    def propose(self, draws: Draws, context: Context, search: Scan) -> Proposal:
        return Proposal(where(search.made == 0, search.members.x, self._draw(draws, context)))

    def _draw(self, draws: Draws, context: Context) -> Array:
        return context.box.clip(self.start(draws, context, self.population_size))


class GridSearch(_Baseline):
    r"""Grid search: every point of the finest grid that the budget covers, once.

    It is a deterministic baseline, and an exhaustive search of a small discrete space. For D real
    variables and a budget of B evaluations, coordinate :math:`j` takes the values

    .. math:: x_j = l_j + \frac{k}{N - 1} (u_j - l_j), \qquad N = \lfloor B^{1/D} \rfloor

    for :math:`k` from 0 to :math:`N - 1`, where :math:`l_j` and :math:`u_j` are its bounds. So
    `max_evaluations=N**D` gives N points on each axis. The run stops when the grid is complete.

    - A discrete or fixed variable has no more points than values, which leaves more for the others.
    - The points of a `log=True` variable are evenly spaced in the logarithm.
    - With fewer than :math:`2^D` evaluations the grid is one point, the center.
    - An initial guess `x0` is evaluated first, and counts toward the budget.

    It is a poor choice for more than a few variables, since the grid grows exponentially with their
    number. Use `Auto`, or `RandomSearch` as a baseline.

    Attributes:
        population_size: The number of points that are evaluated at once.

    Example:
        >>> from jaxde import GridSearch, minimize
        >>> def sphere(x):
        ...     return ((x - 1) ** 2).sum()
        >>> result = minimize(sphere, [(-5, 5)] * 2, algorithm=GridSearch(), max_evaluations=21**2)
        >>> int(result.nfev), result.x.round(2).tolist()
        (441, [1.0, 1.0])
    """

    shares_population = False  # its count is its place in the grid

    def specialize(self, outlook: Outlook) -> Algorithm:
        if outlook.is_timed:
            raise ValueError(
                "GridSearch fits its grid to the budget before it begins, so max_seconds is not "
                "enough. Pass max_evaluations too."
            )
        return self

    def begin(self, draws: Draws, context: Context, example: Outcome, x0: Array | None) -> Scan:
        lead = jnp.int32(max(context.guesses, x0 is not None))
        levels = _fit_levels(_count_values(context)[0], self._count_budget(context) - lead)
        grid = Grid(levels, levels.prod(dtype=jnp.int32) + lead, lead)
        return self._start_scan(self._points(context, grid, 0), example, x0, grid)

    def propose(self, draws: Draws, context: Context, search: Scan) -> Proposal:
        x = self._points(context, search.memory, search.made)
        live = jnp.arange(self.population_size) < search.left
        return Proposal(where(search.made == 0, search.members.x, x), live)

    def evaluations_ahead(self, search: Scan, dimension: int) -> Int:
        ahead = jnp.minimum(search.left, self.population_size)
        return jnp.where(search.left > 0, ahead, checks.MOST)  # beyond any budget, so that it ends

    def most_generations(self, dimension: int, evaluations: int) -> int:
        return -(-evaluations // self.population_size)

    def _count_budget(self, context: Context) -> Array:
        if not context.has_budget:
            raise ValueError(
                "GridSearch fits its grid to the budget, and has none. Pass max_evaluations, to "
                "minimize or to init."
            )
        budget, rows = context.budget, self.population_size
        most = checks.MOST - 1 if budget.evaluations is None else budget.evaluations
        if budget.generations is not None:
            asks = jnp.minimum(budget.generations + 1, checks.MOST // rows)
            most = jnp.minimum(most, asks * rows)
        return jnp.asarray(most, jnp.int32)

    def _points(self, context: Context, grid: Grid, made: Int) -> Array:
        number = jnp.maximum(made - grid.lead + jnp.arange(self.population_size), 0)
        strides = jnp.cumprod(grid.levels) // grid.levels
        place = number[:, None] // strides[None] % grid.levels[None]
        gaps = grid.levels[None] - 1
        share = jnp.where(gaps > 0, place.astype(float) / jnp.maximum(gaps, 1), 0.5)
        # The range of a discrete variable reaches half a step beyond its first and last values.
        box, (counts, discrete) = context.box, _count_values(context)
        margin = jnp.where(discrete, box.width / (2 * counts.astype(float)), 0)
        low, high = (box.start_low + margin)[None], (box.start_high - margin)[None]
        if box.period is not None:  # its two ends are one point
            high -= (box.period / grid.levels.astype(float))[None]
        return jnp.clip(low * (1 - share) + high * share, low, high)


def _count_values(context: Context) -> tuple[Array, Array]:
    """How many values each coordinate has (for a real one, too many), and which are discrete."""
    variables, width = context.space.variables, context.box.width
    discrete = jnp.concatenate([jnp.full(one.size, one.is_countable) for one in variables])
    counts = jnp.where(discrete, jnp.round(width).astype(jnp.int32), checks.MOST)
    return jnp.where(width > 0, counts, 1), discrete


def _fit_levels(counts: Array, evaluations: Array) -> Array:
    """The points on each axis, found bit by bit. Dividing, unlike multiplying, cannot overflow."""

    def with_bit(place: Array, points: Array) -> Array:
        more = points | (1 << (30 - place)).astype(jnp.int32)
        levels = jnp.minimum(counts, more)
        left = jax.lax.scan(lambda left, n: (left // n, None), evaluations, levels)[0]
        return jnp.where(left > 0, more, points)

    return jnp.clip(jax.lax.fori_loop(0, 31, with_bit, jnp.int32(0)), 1, counts)
