"""DE together with other methods: local steps, gradients, and ways to restore diversity."""

import copy
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks
from jaxde._base.linalg import product, without_lapack_batches
from jaxde._base.outcome import is_constrained, violation, violations
from jaxde._base.pytree import KW_ONLY, Record, Settings, put, rarely, required, static, take, where
from jaxde._base.types import Args, Count, Fraction, PyTree, Scalar, at_least, within
from jaxde._core import Draws, Members
from jaxde._core.search import Gradients
from jaxde._objective.wrappers import ObjectiveField, as_objective
from jaxde.operators.crossover import one_coordinate
from jaxde.operators.pool import Adaptive, Contest, Pool, Repair
from jaxde.operators.repair import midpoint
from jaxde.operators.start import uniform

_Overruled = tuple[Array, Members] | None  # only from `learn` to `revise`


class Overruling(Adaptive[_Overruled]):
    """In a generation in which some members are to leave, it takes the place of the selection."""

    def learn(self, memory: _Overruled, draws: Draws, pool: Pool, contest: Contest) -> _Overruled:
        # Only `revise` can overrule the selection, and it does not see the candidates.
        leaving = self._leaving(pool) & contest.tried
        return leaving.any(), pool.replacing(self._entering(leaving, contest), contest.candidates)

    def revise(self, memory: _Overruled, draws: Draws, pool: Pool) -> tuple[None, Members]:
        assert memory is not None
        due, members = memory
        return None, where(due, members, pool.members)

    @required
    def _chosen(self, pool: Pool) -> Array:
        """The members that are to leave."""

    def _entering(self, leaving: Array, contest: Contest) -> Array:
        """The candidates that replace their targets."""
        return leaving

    def _leaving(self, pool: Pool) -> Array:
        if pool.window is not None:
            raise ValueError(
                f"{type(self).__name__} needs synchronous updating, with a trial vector for every "
                "member at once. Leave updating at its default, or use Restarts."
            )
        return self._chosen(pool)


class Barycenter(Settings):
    """Tries the mean of the best members as a trial vector in each generation (Feoktistov 2006).

    It goes in `DE(repair=...)`, the last stage before the evaluation. The point takes the place of
    the worst member's trial vector, so it is counted in `nfev` and replaces that member unless it
    is worse.

    It speeds up convergence, which helps on a multimodal function with one overall basin. It can
    stall in a curved valley, or with a small constant F.

    Attributes:
        among: The number of best members to average.
        bounds: The bound handling of all other trial vectors, which can be another hybrid.
    """

    among: Annotated[int, at_least(2)] = 10
    _: KW_ONLY
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        leading = (pool.merit.ranks() < self.among) & pool.alive
        guess = jnp.mean(pool.x, axis=0, where=leading[:, None])
        return where(is_worst(pool), guess[None], self.bounds(draws, pool, candidates))


class Surrogate(Settings):
    """Tries the stationary point of a quadratic surrogate model in each generation.

    The model is fitted to the members' costs by a least-squares support vector machine, or LS-SVM
    (Feoktistov 2006). It goes in `DE(repair=...)`, and the point replaces the worst member's trial
    vector, as in `Barycenter`. A point outside the bounds is discarded.

    The time of a fit is cubic in its number of members. It is exact on a quadratic only with at
    least `(D + 1)(D + 2) / 2` members, and is of little use with far fewer. It ignores constraints.

    Attributes:
        gamma: The weight of the fitting error against the regularization. The book gives no value.
        centered: Whether to center and scale the members before the fit. The book does not, which
            biases the points toward the origin.
        bounds: The bound handling of all other trial vectors, which can be another hybrid.
        among: The number of best members to fit, at least D + 2. By default all are used.
        switch_off: Once the condition number of the model's Hessian exceeds this, the search
            continues without the model, as in the book's Algorithm 6. The book gives no value.
    """

    gamma: Annotated[Scalar, within(1e-30)] = 1e3
    _: KW_ONLY
    centered: bool = static(default=True)
    bounds: Repair = midpoint
    among: Annotated[int, at_least(3)] | None = static(default=None)
    switch_off: "Scalar | _Switch | None" = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # Only the switch has a memory. One of the surrogate's own would shift those in checkpoints.
        if (given := self.switch_off) is not None:
            limit = given.limit if isinstance(given, _Switch) else given
            fit = Surrogate(self.gamma, centered=self.centered, among=self.among)
            self._set(switch_off=_Switch(checks.number("switch_off", limit, least=1), fit))

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        chosen = is_worst(pool)
        if isinstance(self.switch_off, _Switch):
            chosen &= pool.memory_of(self.switch_off)
        guess = rarely(chosen.any(), lambda: self._guess(pool), pool.x[0])
        inside = (pool.box.clip(guess) == guess).all() & jnp.isfinite(guess).all()
        return where(chosen & inside, guess[None], self.bounds(draws, pool, candidates))

    def _guess(self, pool: Pool) -> Array:
        center, scale, u, weighted = self._fit(pool)
        curvature = product(weighted.T, u) + jnp.diag((u == 0).all(axis=0))
        return center - scale * _solve(curvature, weighted.sum(axis=0))

    def _condition(self, pool: Pool) -> Array:
        """Of the curvature, in the coordinates in which the members differ."""
        _, _, u, weighted = self._fit(pool)
        values = without_lapack_batches(jnp.linalg.eigvalsh)(product(weighted.T, u))
        sizes = jnp.sort(jnp.abs(values))
        return sizes[-1] / sizes[jnp.minimum((u == 0).all(axis=0).sum(), len(sizes) - 1)]

    def _fit(self, pool: Pool) -> tuple[Array, Array, Array, Array]:
        """The origin and the units of the fit, its points, and those times their support values."""
        x, costs, alive = self._training_set(pool)
        known = alive & jnp.isfinite(costs)
        rows = known[:, None]
        center, scale = jnp.zeros_like(x[:1]), jnp.ones_like(x[:1])
        if self.centered:
            center = x[:1] + jnp.mean(x - x[:1], axis=0, where=rows, keepdims=True)
            scale = jnp.sqrt(x.shape[1] * jnp.mean((x - center) ** 2, 0, where=rows, keepdims=True))
        u = jnp.where(rows & (scale > 0), (x - center) / scale, 0)
        cost = jnp.where(known, costs - costs.min(), 0)

        # The book's bordered system, solved for the costs and for ones. Unknown rows get weight 0.
        kernel = jnp.where(rows & rows.T, (product(u, u.T) + 1) ** 2, 0)
        kernel += jnp.eye(len(x)) / self.gamma
        fit, ones = _solve(kernel, jnp.stack([cost / cost.max(), known], axis=1)).T
        return center[0], scale[0], u, (fit - ones * fit.sum() / ones.sum())[:, None] * u

    def _training_set(self, pool: Pool) -> tuple[Array, Array, Array]:
        everyone = pool.x, pool.members.cost, pool.alive
        if self.among is None:
            return everyone
        if self.among < (least := pool.x.shape[1] + 2):
            raise ValueError(
                f"among must be at least D + 2 = {least}, or the fit has no unique stationary "
                f"point; got {self.among}."
            )
        return take(everyone, pool.merit.order()[: self.among])


class _Switch(Adaptive[Array]):
    """Remembers whether every fit so far was well conditioned."""

    limit: Scalar
    surrogate: Surrogate

    def init(self, draws: Draws, pool: Pool) -> Array:
        return jnp.bool_(True)

    def revise(self, memory: Array, draws: Draws, pool: Pool) -> tuple[Array, Members]:
        # This is the pool of the next guess. A fit that fails, as on a plateau, decides nothing.
        due = memory & is_worst(pool).any() & (pool.made >= pool.size)
        is_on = rarely(due, lambda: ~(self.surrogate._condition(pool) > self.limit), memory)
        return is_on, pool.members


def is_worst(pool: Pool) -> Array:
    """Which candidate's target is the worst living member, if any is."""
    return pool.indices == (-pool.merit).only(pool.alive).best()


def _solve(matrix: Array, right: Array) -> Array:
    return without_lapack_batches(jnp.linalg.solve)(matrix, right)


class Slope(Record):
    """What `Acceleration` knows.

    Attributes:
        x, gradient: Where the latest gradient was taken, and its value.
        rate: The length of the next step, in gradients.
        due: Whether the ordinary candidates have just failed to improve on the best member.
        gradients: How many have been taken since the latest start.
    """

    x: Array
    gradient: Array
    rate: Array
    due: Array
    gradients: Array


class Acceleration(Adaptive[Slope]):
    """Tries a gradient descent step from the best member when DE fails to improve on it.

    This is the acceleration of Chiou and Wang (1998), and goes in `DE(repair=...)`. The new point
    replaces the worst member's trial vector, as in `Barycenter`. If the best member is infeasible,
    the step reduces its constraint violation. It makes the search greedy, so on a multimodal
    function combine it with `Respawn`.

    Unlike the source, it tries one step size in a generation and not a whole line search. The step
    size starts at 1, is divided by 4 after a failure, and is doubled after a success. Each ask
    takes at most one gradient, which is counted in `njev` and not in `nfev`.

    Attributes:
        fun: The objective function. JAX must be able to differentiate it.
        args: Further arguments of `fun`.
        bounds: The bound handling of all other trial vectors, which can be another hybrid.
    """

    fun: ObjectiveField
    _: KW_ONLY
    args: Args = ()
    bounds: Repair = midpoint

    def init(self, draws: Draws, pool: Pool) -> Slope:
        nowhere = jnp.full_like(pool.x[0], jnp.inf)
        return Slope(nowhere, jnp.zeros_like(nowhere), jnp.ones(()), jnp.bool_(False), jnp.int32(0))

    def choose(self, memory: Slope, draws: Draws, pool: Pool) -> dict[str, PyTree]:
        # From a copy, so that the other candidates are those of the same DE without it.
        best, keys = pool.best[0], copy.copy(draws).branch(0).keys(1)

        def height(x: Array) -> Array:
            context = pool.context
            objective = as_objective(self.fun).replace(units=context.units)
            outcome = objective.at(context.space, x[None], keys, context.generation, self.args)
            return jnp.where(violation(outcome) > 0, violation(outcome), outcome.cost)[0]

        def renewed() -> Array:
            gradient = jax.grad(height)(best)
            return jnp.where(jnp.isfinite(gradient), gradient, 0)

        due = memory.due & (best != memory.x).any() & is_worst(pool.aimed()).any()
        due &= pool.context.running
        taken = Gradients(jnp.int32(due)), best, rarely(due, renewed, memory.gradient)
        return {self._entry(pool): taken}

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        chosen, guess = self._step(self._latest(pool.memory_of(self), pool), pool)
        return where(chosen, guess[None], self.bounds(draws, pool, candidates))

    def learn(self, memory: Slope, draws: Draws, pool: Pool, contest: Contest) -> Slope:
        memory = self._latest(memory, pool)
        chosen, _ = self._step(memory, pool)
        leads = contest.tried & contest.merit.beats(take(pool.merit, pool.merit.best()[None]))
        stepped, evolved = (leads & chosen).any(), (leads & ~chosen).any()
        rate = memory.rate * jnp.where(stepped, 2, jnp.where(chosen.any(), 0.25, 1))
        # From a new best point a step that had shrunk to nothing may work again.
        rate = jnp.where(evolved, jnp.maximum(rate, jnp.minimum(2 * rate, 1)), rate)
        return memory.replace(rate=rate, due=contest.tried.any() & ~evolved)

    def _entry(self, pool: Pool) -> str:
        return f"slope {list(pool.memories).index(self)}"

    def _latest(self, memory: Slope, pool: Pool) -> Slope:
        """With the gradient that this ask has taken, if any."""
        if (taken := pool.settings.get(self._entry(pool))) is None:  # asked by an earlier release
            return memory
        note, x, gradient = taken
        renewed = memory.replace(x=x, gradient=gradient, gradients=memory.gradients + 1)
        return where(note.points > 0, renewed, memory)

    def _step(self, memory: Slope, pool: Pool) -> tuple[Array, Array]:
        guess = pool.box.clip(memory.x - memory.rate * memory.gradient)
        return is_worst(pool) & memory.due & (guess != memory.x).any(), guess


class NewtonRepair(Settings):
    """Moves infeasible trial vectors onto the constraints by Newton steps.

    It goes in `DE(repair=...)`. A step is `x -= pinv(J) @ c`, where c holds the equalities and the
    violated inequalities, and J is their Jacobian (Takahama and Sakai 2006). This reaches nonlinear
    equalities that mutation would rarely satisfy. Discrete variables do not change. Every step
    evaluates `fun` and J at every trial vector, which is counted in `njev` and not in `nfev`.

    Attributes:
        fun: The objective function, or a cheaper function whose `Outcome` has the same constraints.
            JAX must be able to differentiate them.
        args: Further arguments of `fun`.
        steps: The maximum number of steps for one trial vector.
        probability: The probability that a trial vector is repaired.
        bounds: The bound handling that is applied before the steps.
    """

    fun: ObjectiveField
    _: KW_ONLY
    args: Args = ()
    steps: Count = static(default=3)
    probability: Fraction = 1.0
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        inside = pool.box.clip(self.bounds(draws, pool, candidates))
        chosen, keys = draws.chance(self.probability, pool.count), draws.keys(pool.count)
        note: PyTree = Gradients(pool.size if pool.window is None else pool.count, self.steps)
        pool.settings[f"jacobians {len(pool.settings)}"] = note  # a name that no other has
        step = jax.vmap(lambda x, key: self._step(pool, x, key))
        moved = jax.lax.fori_loop(0, self.steps, lambda _, x: step(x, keys), inside)
        return jnp.where(chosen[:, None], moved, inside)

    def _step(self, pool: Pool, x: Array, key: Array) -> Array:
        def constraints(x: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            context = pool.context
            objective = as_objective(self.fun).replace(units=context.units)
            outcome = objective.at(context.space, x[None], key[None], context.generation, self.args)
            if not is_constrained(outcome):
                raise ValueError(
                    "NewtonRepair needs a fun that returns Outcome(cost, inequality, equality) "
                    "with at least one constraint; this one has none."
                )
            kinds = jax.tree.leaves((outcome.inequality, outcome.equality))
            values, violated = jnp.concatenate(kinds, axis=1)[0], violations(outcome)[0] > 0
            first_equality = 0 if outcome.inequality is None else outcome.inequality.shape[1]
            active = violated | (jnp.arange(len(values)) >= first_equality)
            return values, (values, active, violated.any())

        jacobian, (values, active, infeasible) = jax.jacfwd(constraints, has_aux=True)(x)
        # In units of the box and with rows of length 1, no scale is lost to pinv's cutoff.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0) * pool.box.width[None]
        lengths = jnp.linalg.norm(jacobian, axis=1)
        active &= jnp.isfinite(values) & (lengths > 0)
        rows = jnp.where(active[:, None], jacobian / lengths[:, None], 0)
        distances = jnp.where(active, values / lengths, 0)
        inverse = without_lapack_batches(jnp.linalg.pinv)(rows)
        step = product(inverse, distances) * pool.box.width
        return jnp.where(infeasible & jnp.isfinite(step).all(), pool.box.clip(x - step), x)


class Respawn(Overruling):
    """Scatters all members but the best once the population has converged around it.

    This is the migration of Chiou and Wang (1998). It goes in `DE(repair=...)`, and needs
    synchronous updating. Each coordinate starts at that of the best member and moves a uniform
    fraction of the way to one of its bounds, more often the farther one. The new points replace the
    trial vectors of one generation, and enter the population whatever their cost.

    Attributes:
        share: The members are scattered when less than this fraction of their coordinates are apart
            from those of the best member.
        apart: The distance that counts as apart, as a fraction of the range. (The source measures
            it relative to the best member's coordinates.) It limits the precision that DE alone can
            reach.
        bounds: The bound handling in all other generations. It can be another hybrid, as in
            `Respawn(bounds=Acceleration(fun))`.
    """

    share: Fraction = 0.1
    apart: Fraction = 1e-6
    _: KW_ONLY
    bounds: Repair = midpoint

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        best, low, high = pool.best, pool.box.start_low[None], pool.box.start_high[None]
        downward = draws.uniform(pool.shape, low, high) < best
        spawned = draws.uniform(pool.shape, best, jnp.where(downward, low, high))
        return where(self._leaving(pool), spawned, self.bounds(draws, pool, candidates))

    def _chosen(self, pool: Pool) -> Array:
        others = pool.alive & (pool.indices != pool.merit.best())
        width = pool.box.width[None]
        apart = jnp.abs(pool.x - pool.best) > self.apart * width
        return others & (jnp.mean(apart, where=others[:, None] & (width > 0)) < self.share)


def rank_based(draws: Draws, pool: Pool) -> Array:
    """Alternate the rank-based crossover and mutation of the survey chapter (13.3.1).

    Use it as `DE("rand/1/none", mutation=rank_based)`. It needs a budget, and does not use F. It
    converges too slowly to give a precise result.

    In odd generations a member moves a uniform fraction of the way to the next better member, and
    the best moves toward the second best. In even generations each coordinate moves toward one of
    its bounds, chosen at random, by up to `exp(-2 * progress)` of the way. The probability of that
    move increases from `1 / size` for the best member to 1 for the worst, and one coordinate always
    moves.

    A point from the crossover has to beat its own target vector. In the source it has to beat the
    better of the two parents, which rejects more improvements.
    """
    ranks, targets = pool.of_targets(pool.merit.ranks()), pool.targets
    partners = pool.at(take(pool.merit.order(), jnp.abs(ranks - 1)))
    crossed = targets + draws.uniform((pool.count, 1)) * (partners - targets)

    moves = one_coordinate(draws, pool)
    moves |= draws.chance((ranks[:, None] + 1) / pool.size, pool.shape)
    ends = jnp.where(
        draws.chance(0.5, pool.shape), pool.box.start_low[None], pool.box.start_high[None]
    )
    shares = draws.uniform(pool.shape) * jnp.exp(-2 * pool.context.progress)
    mutated = jnp.where(moves, targets + shares * (ends - targets), targets)
    return jnp.where(pool.context.generation % 2 == 1, crossed, mutated)


class Auxiliary(Adaptive[Members]):
    """Keeps an auxiliary population of rejected trial vectors, and reinserts the best of them.

    It goes in `DE(control=...)`, and keeps the best rejected trial vector of each target, as in the
    survey chapter (13.3.2). The auxiliary population starts empty, so it uses no evaluations.

    Attributes:
        every: The number of generations between exchanges.
        count: At an exchange, this many of its best points swap places with the worst members, each
            only if it is better.
    """

    every: Count = 10
    count: Count = static(default=2)

    def init(self, draws: Draws, pool: Pool) -> Members:
        return pool.members  # not evaluated, so worse than any candidate

    def learn(self, memory: Members, draws: Draws, pool: Pool, contest: Contest) -> Members:
        held = take(memory, pool.indices)
        better = contest.candidates.fitness.beats(held.fitness)
        enters = contest.tried & ~contest.no_worse & better
        return put(memory, pool.indices, where(enters, contest.candidates, held))

    def revise(self, memory: Members, draws: Draws, pool: Pool) -> tuple[Members, Members]:
        def exchanged() -> tuple[Members, Members]:
            places = jnp.arange(min(self.count, len(pool.x)))
            best = take(memory.fitness.order(), places)
            worst = take(pool.merit.order(), (pool.size - 1 - places) % len(pool.x))
            coming, going = take(memory, best), take(pool.members, worst)
            trades = (places < pool.size) & coming.fitness.beats(going.fitness)
            return (
                put(memory, best, where(trades, going, coming)),
                put(pool.members, worst, where(trades, coming, going)),
            )

        return rarely(pool.context.is_due(self.every), exchanged, (memory, pool.members))


class Refresh(Overruling):
    """Replaces the worst members by uniform random points at regular intervals, as jDE-2 does.

    It goes in `DE(repair=...)`, and needs synchronous updating. The new points take the place of
    those members' trial vectors, and enter the population whatever their cost. In that generation
    the other members undergo one-to-one selection.

    Attributes:
        count: The number of members to replace. jDE-2 replaces 70 of 200.
        every: The number of generations between replacements.
        bounds: The bound handling of all other trial vectors.
    """

    count: Count = static()
    every: Count = 1000
    _: KW_ONLY
    bounds: Repair = midpoint

    def init(self, draws: Draws, pool: Pool) -> None:
        if self.count >= len(pool.x):
            raise ValueError(
                f"Refresh(count={self.count}) would leave only the best of the {len(pool.x)} "
                "members. Lower count, or raise population_size."
            )

    def __call__(self, draws: Draws, pool: Pool, candidates: Array) -> Array:
        new = uniform(draws, pool.context, pool.count)
        return where(self._leaving(pool), new, self.bounds(draws, pool, candidates))

    def _entering(self, leaving: Array, contest: Contest) -> Array:
        return leaving | contest.no_worse

    def _chosen(self, pool: Pool) -> Array:
        ranks = pool.merit.ranks()
        # The best member stays, however far the population has shrunk.
        return pool.context.is_due(self.every) & (ranks >= pool.size - self.count) & (ranks > 0)
