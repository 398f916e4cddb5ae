"""`DE(mutation=...)`: `mutation(draws, pool)` returns a mutant for each target, or `Mutants`."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base import checks, types
from jaxde._base.outcome import violation, worst_outcomes
from jaxde._base.pytree import KW_ONLY, Record, Settings, concatenate, put, static, take, where
from jaxde._base.types import Check, Count, PyTree, Scalar, T, function_like, within
from jaxde._core import Draws, Members, State, in_its_precision
from jaxde._core.fronts import Stored
from jaxde._space import Space
from jaxde.operators import pool as contracts
from jaxde.operators.crossover import binomial, exponential, no_crossover, one_coordinate
from jaxde.operators.donors import NAME, DonorRule, all_distinct, among_best, best_first, draw_bases
from jaxde.operators.parameters import Parameter, Probability, Sampler, as_parameter, sample
from jaxde.operators.pool import Adaptive, Contest, Entry, Mutants, Pool, as_columns, distinct

__all__ = ["CurrentToPBest", "Differential", "Directed", "NBest", "Trigonometric", "WeightedSum"]
__all__ += ["barycentric", "either_or", "k_f", "line", "rank_based"]
__all__ += ["Either", "Perturbed", "Switching"]

_BASES = "rand", "permutation", "offset", "better", "best", "target"
_Variation = Annotated[Callable[..., PyTree], function_like("operators.Trigonometric()")]


class Differential(Settings):
    """Applies the classic DE mutation, which adds scaled difference vectors to a base vector.

    The mutant vector is `base + K (best - base) + F (r1 - r2 + r3 - r4 + ...)`. Like any
    `DE(mutation=...)`, it replaces the mutation that `strategy` names and keeps its crossover.

    Attributes:
        base: One of these names, or a function `base(draws, pool)` that returns row indices.

            - "rand", "best", "target": a random member, the best member, the target vector.
            - "permutation": each member once in a generation, in random order.
            - "offset": the member a random number of rows after the target, the same for all.
            - "better": a random member that ranks ahead of the target. The best gets itself.
        differences: The number of difference vectors.
        to_best: Whether the term with K is present, which moves the base toward the best member.
        K: The greediness of that move, in any form that F takes. By default it is F.
        among: If given, the best member, in either role, is a random one of this many best.
        indices: The rule for drawing donors, such as `Unrestricted` or `Diffusion`. By default the
            donors differ from each other, from the target, and from a random base vector.
    """

    base: str | Sampler = "rand"
    differences: types.CountOrZero = static(default=1)
    to_best: bool = static(default=False)
    _: KW_ONLY
    K: Parameter | None = None
    among: Count | None = None
    indices: DonorRule = all_distinct

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.base) or (isinstance(self.base, str) and self.base in _BASES)):
            raise ValueError(
                f"base must be one of {list(_BASES)}, or a function of the draws and the pool; "
                f"got {self.base!r}."
            )
        if self.K is not None and not self.to_best:
            raise ValueError(f"K={self.K!r} scales the step toward the best; pass to_best=True.")
        if self.among is not None and not self.to_best and self.base != "best":
            raise ValueError(f'among={self.among!r} needs base="best" or to_best=True.')

    @property
    def donors(self) -> int:
        return 2 * self.differences + self._draws_base

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        wanted = [f"r{number + 1}" for number in range(2 * self.differences)]
        taken = {"target": pool.indices}
        if self.base == "rand":
            *rows, base_rows = self.indices(draws, pool, [*wanted, "r0"], taken)
            base = pool.at(base_rows)
        elif self._draws_base:
            taken["r0"] = self._base_rows(draws, pool)
            rows, base = self.indices(draws, pool, wanted, taken), pool.at(taken["r0"])
        else:
            rows = self.indices(draws, pool, wanted, taken)
            base = pool.best if self.base == "best" else pool.targets

        donors = [pool.at(one) for one in rows]
        step = sum(a - b for a, b in zip(donors[::2], donors[1::2], strict=True))
        x = base
        if self.to_best:
            best = pool.best if self.among is None else pool.at(among_best(draws, pool, self.among))
            if self.K is None:
                step += best - base
            else:
                x += as_columns(sample(self.K, draws, pool)) * (best - base)
        return Mutants(jnp.broadcast_to(x + pool.F * step, pool.shape), base)

    @property
    def _draws_base(self) -> bool:
        return self.base != "target" and (self.base != "best" or self.among is not None)

    def _base_rows(self, draws: Draws, pool: Pool) -> Array:
        if callable(self.base):
            return self.base(draws, pool)
        if self.base == "best" and self.among is not None:
            return among_best(draws, pool, self.among)
        return draw_bases(self.base, draws, pool, self.indices)


class Trigonometric(Settings):
    """Applies trigonometric mutation, which shifts the centroid of three donors by their costs.

    With p each donor's fraction of the sum of the three absolute costs (Fan and Lampinen 2003b),
    :math:`v = (a + b + c) / 3 + (p_b - p_a)(a - b) + (p_c - p_b)(b - c) + (p_a - p_c)(c - a)`.
    F is not used. It only contracts the population, so mix it with another mutation by `Either`. It
    favors small absolute costs, so it is a poor choice if costs can be negative.
    """

    donors: ClassVar[int] = 3

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        rows = jnp.stack(distinct(draws, pool.size, 3, [pool.indices]))
        sizes = jnp.abs(take(pool.members.cost, rows))
        shares = sizes / sizes.sum(axis=0, keepdims=True)
        shares = jnp.where(jnp.isnan(shares).any(axis=0, keepdims=True), 1 / 3, shares)
        (a, b, c), (pa, pb, pc) = pool.at(rows), shares[..., None]
        center = (a + b + c) / 3
        step = (pb - pa) * (a - b) + (pc - pb) * (b - c) + (pa - pc) * (c - a)
        return Mutants(center + step, center)


class Directed(Settings):
    """Applies directed mutation, which moves the best of three donors away from the other two.

    With a the best donor and f the cost (after Fan and Lampinen 2003a),
    :math:`v = a + (1 - f_a / f_b)(a - b) + (1 - f_a / f_c)(a - c)`.
    To allow costs of any sign, `1 - fa/fb` is computed as `(fb - fa) / max(abs(fa), abs(fb))` and
    clipped to [0, 1]. F is not used. Mix it with another mutation by `Either`.
    """

    donors: ClassVar[int] = 3

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        rows = jnp.stack(best_first(pool, distinct(draws, pool.size, 3, [pool.indices])))
        costs = take(pool.members.cost, rows)
        least, others = costs[:1], costs[1:]
        weights = (others - least) / jnp.maximum(jnp.abs(least), jnp.abs(others))
        weights = jnp.where(jnp.isnan(weights), others > least, jnp.clip(weights, 0, 1))
        (a, b, c), (wb, wc) = pool.at(rows), weights[..., None]
        return Mutants(a + wb * (a - b) + wc * (a - c), a)


def _is_name(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(f"best|{NAME}", name) is not None


def _as_weights(argument: str, given: PyTree, total: int) -> tuple[tuple[str, float], ...]:
    is_pairs = isinstance(given, tuple) and all(isinstance(pair, tuple) for pair in given)
    if not (isinstance(given, Mapping) or is_pairs) or not all(map(_is_name, dict(given))):
        raise TypeError(
            f'{argument} must be a dict of weights for "target", "best", "r0", "r1", ...; '
            f"got {given!r}."
        )
    if checks.is_traced(dict(given)):
        raise TypeError(f"the weights of {argument} cannot be traced by jit or vmap. Vary F or K.")
    weights = {name: checks.number(f"{argument}[{name!r}]", w) for name, w in dict(given).items()}
    if not math.isclose(math.fsum(weights.values()), total, abs_tol=1e-6):
        raise ValueError(
            f"the weights of {argument} must add up to {total}, or the search would depend on "
            f"where the origin is; got {given!r}."
        )
    return tuple(weights.items())


def _as_groups(_: str, sort: PyTree) -> tuple[tuple[str, ...], ...]:
    def is_group(group: PyTree) -> bool:
        is_names = isinstance(group, tuple | list) and all(map(_is_name, group))
        return is_names and len(set(group)) == len(group) > 1

    if not (isinstance(sort, tuple | list) and all(map(is_group, sort))):
        raise TypeError(
            f'sort must be a list of groups of different names, such as [("r1", "r2")]; '
            f"got {sort!r}."
        )
    return tuple(map(tuple, sort))


Weights = Mapping[str, float] | tuple[tuple[str, float], ...]
_Point = Annotated[Weights, Check(functools.partial(_as_weights, total=1))]
_Step = Annotated[Weights, Check(functools.partial(_as_weights, total=0))]


class WeightedSum(Settings):
    """Builds the mutant vector from weighted sums of the target, the best member and donors.

    It is `base + F step + K pull`, each a dict of weights for "target", "best" and the donors "r0",
    "r1", and so on. For example, rand/1 is `WeightedSum({"r0": 1}, {"r1": 1, "r2": -1})`.

    Attributes:
        base: Weights that add up to 1.
        step, pull: Weights that add up to 0.
        K: The factor on `pull`, in any form that F takes. By default it is F.
        sort: Groups of names, such as `[("r1", "r2")]`, whose points are sorted, the best first.
        indices: The rule for drawing donors, as in `Differential`.
    """

    base: _Point = static()
    step: _Step = static(default=())
    _: KW_ONLY
    pull: _Step = static(default=())
    K: Parameter | None = None
    sort: Annotated[Sequence[Sequence[str]], Check(_as_groups)] = static(default=())
    indices: DonorRule = all_distinct

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.K is not None and not self.pull:
            raise ValueError(f"K={self.K!r} scales the pull, and there is none. Pass pull too.")

    @property
    def donors(self) -> int:
        return len(self._donor_names())

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        names, rows = self._donor_names(), {"target": pool.indices}
        rows |= zip(names, self.indices(draws, pool, names, dict(rows)), strict=True)
        rows["best"] = jnp.broadcast_to(pool.merit.best(), pool.count)
        for group in self.sort:
            rows |= zip(group, best_first(pool, [rows[name] for name in group]), strict=True)
        points = {name: pool.at(one) for name, one in rows.items()}
        (first, _), *others = dict(self.base).items()
        origin = points[first]

        def total(weights: Weights) -> Scalar:
            # Summing differences keeps the precision when members are close and far from zero.
            return sum(w * (points[name] - origin) for name, w in dict(weights).items())

        base = origin + total(tuple(others))
        K = pool.F if self.K is None else as_columns(sample(self.K, draws, pool))
        stepped = base + pool.F * total(self.step) if self.step else base
        return Mutants(stepped + K * total(self.pull), base)

    def _donor_names(self) -> list[str]:
        names = {*dict(self.base), *dict(self.step), *dict(self.pull)}.union(*self.sort)
        return sorted(names - {"target", "best"})


def line(K: Parameter = 0.5) -> WeightedSum:
    """Return line recombination, `r0 + K (r1 - r0)`. A `Jitter` for K makes it intermediate."""
    return WeightedSum({"r0": 1}, pull={"r1": 1, "r0": -1}, K=K)


def k_f(K: Parameter) -> WeightedSum:
    """Return the mutation `r0 + K (r1 + r2 - 2 r0) + F (r1 - r2)`: any point in their plane."""
    return WeightedSum({"r0": 1}, {"r1": 1, "r2": -1}, pull={"r1": 1, "r2": 1, "r0": -2}, K=K)


def either_or(PF: Probability = 0.5, K: Parameter | None = None) -> "Either":
    """Return the either-or mutation, a random choice of differential mutation or recombination.

    The mutant vector is `r0 + F (r1 - r2)` with probability PF, and otherwise
    `r0 + K (r1 + r2 - 2 r0)`. By default K is `(F + 1) / 2`. Price, Storn and Lampinen (2005) use
    it without crossover, so that the search is invariant under rotation.
    """
    recombination = k_f(_halfway_to_one if K is None else K).replace(step=())
    return Either(Differential(), recombination, as_parameter("PF", PF, 0, 1))


def barycentric(
    first: int, second: int, *, best: bool = False, directed: bool = False, shift: float = 0.5
) -> WeightedSum:
    """Return a mutation whose difference vector joins the means of two classes of donors.

    It is `base + F (mean of the first class - mean of the second)`. `best` and `directed` select
    among the groups RAND, RAND/BEST, RAND/DIR and RAND/BEST/DIR of Feoktistov (2006).

    Args:
        first, second: The numbers of donors in the two classes.
        best: Whether the base vector is the best member. Otherwise it is a further donor or, if
            `directed`, the mean of the first class.
        directed: Whether the first class gets the better donors.
        shift: If `directed`, a further vector is added to the difference with this weight. It is
            the best donor of a class minus its worst, averaged over the two classes.
    """
    first, second = checks.integer("first", first), checks.integer("second", second)
    shift = checks.number("shift", shift)
    names = [f"r{number + 1}" for number in range(first + second)]
    mean = dict.fromkeys(names[:first], 1 / first)
    step = mean | dict.fromkeys(names[first:], -1 / second)
    if not directed:
        return WeightedSum({"best" if best else "r0": 1}, step)
    for members in names[:first], names[first:]:
        step[members[0]] += shift / 2
        step[members[-1]] -= shift / 2
    return WeightedSum({"best": 1} if best else mean, step, sort=[names])


def _halfway_to_one(draws: Draws, pool: Pool) -> Array:
    return (pool.F + 1) / 2


def rank_based(draws: Draws, pool: Pool) -> Array:
    """Alternate the rank-based crossover and mutation that Engelbrecht (2007, 13.3.1) describes.

    Use it as `DE("rand/1/none", mutation=rank_based)`. It needs a budget, does not use F, and
    converges too slowly to give a precise result.

    In odd generations a member moves a uniform fraction of the way to the next better member, and
    the best toward the second best. The point has to beat its own target; in the source, the better
    of the two parents, which rejects more improvements. In even generations a coordinate moves
    toward one of its bounds, chosen at random, by up to `exp(-2 * progress)` of the way. One always
    does, and the others with a probability from `1 / size` for the best member to 1 for the worst.
    """
    ranks, targets, box = pool.of_targets(pool.merit.ranks()), pool.targets, pool.box
    partners = pool.at(take(pool.merit.order(), jnp.abs(ranks - 1)))
    crossed = targets + draws.uniform((pool.count, 1)) * (partners - targets)

    moves = one_coordinate(draws, pool) | draws.chance((ranks[:, None] + 1) / pool.size, pool.shape)
    ends = jnp.where(draws.chance(0.5, pool.shape), box.start_low[None], box.start_high[None])
    shares = draws.uniform(pool.shape) * jnp.exp(-2 * pool.context.progress)
    mutated = jnp.where(moves, targets + shares * (ends - targets), targets)
    return jnp.where(pool.context.generation % 2 == 1, crossed, mutated)


class Archive(Record):
    x: Array  # members that lost their place
    size: Array  # the rows that are filled


class CurrentToPBest(Adaptive[Archive]):
    """Applies JADE's current-to-pbest mutation, with an archive (Zhang and Sanderson 2009).

    The mutant vector is `x + pull F (pbest - x) + F (a - b)`. Here pbest is one of the best
    members, a is another member, and b is a third member or a point of the archive. A target vector
    enters the archive when its trial vector beats it, and replaces a random entry if it is full.

    Attributes:
        p: The fraction of the population, but at least two members, from which pbest is drawn.
        archive: The capacity of the archive, as a multiple of the population size.
        pull: A factor on the step toward pbest. Like `p`, it takes any form that F does.
        winners: Whether to archive the successful trial vector instead of its target. The papers do
            not, but the first code of L-SHADE did, and SHADE's published results need it.
    """

    p: Probability = 0.11
    _: KW_ONLY
    archive: Annotated[float, within(0)] = static(default=1.0)
    pull: Parameter = 1.0
    winners: bool = static(default=False)
    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> Archive:
        rows = max(int(self.archive * len(pool.x) + 0.5), 1)
        return Archive(jnp.zeros((rows, pool.x.shape[1])), jnp.int32(0))

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        archive = pool.memory_of(self)
        first = self.first_donor(draws, pool)
        [second] = distinct(draws, pool.size + archive.size, 1, [pool.indices, first])
        archived = take(archive.x, contracts.compute_once(jnp.maximum(second - pool.size, 0)))
        living = pool.at(contracts.compute_once(jnp.minimum(second, pool.size - 1)))
        # On a CPU, a random choice for each row is faster as a product than as a `where`.
        is_living = (second < pool.size).astype(float)[:, None]
        difference = pool.at(first) - (is_living * living + (1 - is_living) * archived)
        pbest = pool.at(self.leader(draws, pool))
        pull = as_columns(sample(self.pull, draws, pool))
        return pool.targets + pool.F * (pull * (pbest - pool.targets) + difference)

    def leader_count(self, draws: Draws, pool: Pool) -> Array:
        """How many of the best members may be pbest."""
        return jnp.maximum((sample(self.p, draws, pool) * pool.size + 0.5).astype(jnp.int32), 2)

    def leader(self, draws: Draws, pool: Pool) -> Array:
        """For each candidate, the row of pbest."""
        return take(pool.merit.order(), draws.integers(self.leader_count(draws, pool), pool.count))

    def first_donor(self, draws: Draws, pool: Pool) -> Array:
        """For each candidate, the row of a: any but its target's."""
        return distinct(draws, pool.size, 1, [pool.indices])[0]

    def capacity(self, pool: Pool) -> Array:
        """How many rows of the archive may be filled."""
        return jnp.int32(self.archive * pool.size + 0.5)

    def learn(self, memory: Archive, draws: Draws, pool: Pool, contest: Contest) -> Archive:
        if not self.archive:
            return memory
        rows = len(memory.x)
        capacity = jnp.minimum(self.capacity(pool), rows)
        place = memory.size + jnp.cumsum(contest.improved, dtype=jnp.int32) - 1
        at_random = draws.integers(jnp.maximum(capacity, 1), pool.count)
        place = jnp.where(place < capacity, place, at_random)
        place = jnp.where(contest.improved & pool.context.running, place, rows)
        # Of several with one place only the last keeps it: a plain scatter would leave that open.
        turn = jnp.arange(len(place), dtype=jnp.int32)
        if len(place) <= 32:  # among so few, comparing all pairs is faster than a second scatter
            is_last = ~((place[:, None] == place[None]) & (turn[:, None] > turn[None])).any(axis=0)
        else:
            is_last = take(jnp.zeros(rows + 1, jnp.int32).at[place].max(turn), place) == turn
        arriving = contest.candidates.x if self.winners else pool.targets
        x = put(memory.x, place, arriving, only=is_last & (place < rows))
        size = jnp.minimum(memory.size + contest.improved.sum(dtype=jnp.int32), capacity)
        return Archive(x, size)


def keep_archives(tree: T, other: T) -> T:
    """The tree with the rows of the other's archives. A finished trial never writes to those."""

    def keep(own: object, theirs: Archive) -> object:
        return own.replace(x=theirs.x) if isinstance(own, Archive) else own

    return jax.tree.map(keep, tree, other, is_leaf=lambda node: isinstance(node, Archive))


class Shortlist(Record):
    members: Members  # distinct points, best first
    size: Array  # the rows that are filled


class BestPoints(NamedTuple):
    x: PyTree  # with the points on the first axis
    fun: Array
    mask: Array  # the rows that hold a feasible point


class NBest(Adaptive[Shortlist]):
    """Keeps a list of the `count` best distinct points found, and can mutate toward them.

    `points` returns the list, a choice of designs (Price et al. 2005, 7.3). In `DE(control=...)` it
    only keeps the list. In `DE(mutation=...)` the mutant vector is `x + K (e - x) + F (r1 - r2)`,
    with e a random point of the list, and K in any form that F takes. At 1, e is the base vector.

    Points are distinct if the objective function receives different values, so it suits integer and
    categorical variables. Continuous variables fill the list with neighbors of one optimum, and a
    restart empties it. In both cases use `jaxde.optima`; see docs/reference/optima.md.
    """

    count: Count = static(default=10)
    _: KW_ONLY
    K: Parameter = 0.45
    donors: ClassVar[int] = 2

    def init(self, draws: Draws, pool: Pool) -> Shortlist:
        x = jnp.repeat(pool.x[:1], self.count, axis=0)
        return Shortlist(Members(x, worst_outcomes(pool.members.outcome, self.count)), jnp.int32(0))

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        listed, x = pool.memory_of(self), pool.targets
        e = take(listed.members.x, draws.integers(jnp.maximum(listed.size, 1), pool.count))
        pull = jnp.where(listed.size > 0, pool.box.nearest(e, x) - x, 0)
        r1, r2 = pool.donors(draws, 2)
        base = x + as_columns(sample(self.K, draws, pool)) * pull
        return Mutants(base + pool.F * (r1 - r2), base)

    def learn(self, memory: Shortlist, draws: Draws, pool: Pool, contest: Contest) -> Shortlist:
        x, outcome = contest.candidates.x, contest.candidates.outcome
        outcome = where(contest.fresh | contest.tried, outcome, worst_outcomes(outcome, len(x)))
        return self._best_of(pool.context.space, concatenate(memory.members, Members(x, outcome)))

    def points(self, state: State) -> BestPoints:
        """Return the list in `result.state`, best first: `x, fun` and a `mask` of feasible rows."""
        checks.instance("state", state, State, "result.state")
        if not state.search.memories(Shortlist):
            raise ValueError("state holds no list; run with NBest() as control or mutation.")
        found = in_its_precision(State.per_trial)(state, self._points)
        return found._replace(x=state.space.as_given(found.x))

    def _points(self, state: State) -> BestPoints:
        kept = state.search.memories(Shortlist)  # each with an axis for any islands
        lists = [Stored(one.members, one.size).rows[0] for one in kept]
        best = self._best_of(state.space, concatenate(*lists)).members
        mask = jnp.isfinite(best.cost) & (violation(best.outcome) == 0)
        return BestPoints(state.space.decode(best.x), best.cost, mask)

    def _best_of(self, space: Space, seen: Members) -> Shortlist:
        """Take the best and strike out its copies, `count` times: no table of all pairs is made."""
        values = [one.reshape(len(seen.x), -1) for one in space.values(seen.x)]
        fitness = seen.fitness

        def next_best(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            row = fitness.only(left).best()
            same = jnp.stack([(one == take(one, row[None])).all(axis=1) for one in values])
            return left & ~same.all(axis=0), (row, left.any())

        known = fitness.beats(fitness.only(jnp.bool_(False)))
        _, (rows, filled) = jax.lax.scan(next_best, known, length=self.count)
        best = take(seen, rows)
        outcome = where(filled, best.outcome, worst_outcomes(best.outcome, self.count))
        return Shortlist(Members(best.x, outcome), filled.sum(dtype=jnp.int32))


class Either(Settings):
    """Applies one of two mutations, crossovers or repairs, at random for each trial vector.

    `first` has the given `probability`, which takes any form that CR does.
    """

    first: _Variation
    second: _Variation
    probability: Probability = 0.5

    @property
    def donors(self) -> int:
        return contracts.count_donors(self.first, self.second)

    def __call__(self, draws: Draws, pool: Pool, points: Array | None = None) -> Array | Mutants:
        chosen = as_columns(sample(self.probability, draws, pool)) > draws.uniform((pool.count, 1))
        parts = self.first, self.second
        if points is not None:
            first, second = (part(draws, pool, points) for part in parts)
            return jnp.where(chosen, first, second)
        first, second = (contracts.apply_mutation(part, draws, pool) for part in parts)
        return Mutants(*(jnp.where(chosen, a, b) for a, b in zip(first, second, strict=True)))


class Perturbed(Settings):
    """Adds random noise to the mutant vectors of any `mutation`.

    The `noise`, such as `Jitter("normal", 0, 0.01)`, is a fraction of each coordinate's range. If
    it does not decrease, it limits the precision of the result.
    """

    mutation: contracts.Mutation
    noise: Annotated[Sampler, function_like('operators.Jitter("normal", 0, 0.01)')]

    @property
    def donors(self) -> int:
        return contracts.count_donors(self.mutation)

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        x, base = contracts.apply_mutation(self.mutation, draws, pool)
        return Mutants(x + as_columns(sample(self.noise, draws, pool)) * pool.box.width[None], base)


class TrackRecord(Record):
    attempts: Array  # by generation, in a ring, and by mutation
    successes: Array
    seen: Array  # the generations so far


class Switching(Adaptive[TrackRecord]):
    """Chooses among several mutations by their success rates (Qin, Huang and Suganthan 2009).

    All `mutations` are computed for each trial vector, and `pool.settings["strategy"]` says which
    one it gets. They are equally likely for `period` generations. Then each is as likely as `floor`
    plus its success rate over the latest `period` generations, in which a tie counts as a success.
    """

    mutations: Sequence[contracts.Mutation]
    _: KW_ONLY
    period: Count = static(default=50)
    floor: types.NonNegative = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.mutations, tuple | list) or not self.mutations:
            raise ValueError(f"mutations must be a list of at least one; got {self.mutations!r}.")
        for mutation in self.mutations:
            checks.function("each of mutations", mutation, "operators.Differential()")
        self._set(mutations=tuple(self.mutations))

    @property
    def donors(self) -> int:
        return contracts.count_donors(*self.mutations)

    def shares(self, memory: TrackRecord) -> Array:
        """How often each mutation is used."""
        attempts = jnp.maximum(memory.attempts.sum(axis=0).astype(float), 1)
        rates = memory.successes.sum(axis=0).astype(float) / attempts + self.floor
        rates = jnp.where((memory.seen >= self.period) & (rates.sum() > 0), rates, 1)
        return rates / rates.sum()

    def init(self, draws: Draws, pool: Pool) -> TrackRecord:
        none = jnp.zeros((self.period, len(self.mutations)), jnp.int32)
        return TrackRecord(none, none, jnp.int32(0))

    def choose(self, memory: TrackRecord, draws: Draws, pool: Pool) -> dict[str, Array]:
        # Universal sampling: evenly spaced pointers keep the counts true to the shares.
        living = jnp.minimum(pool.count, pool.size)
        pointers = (draws.permutation(pool.count, living) + draws.uniform()) / living
        edges = jnp.cumsum(self.shares(memory))[:-1]
        return {Entry.STRATEGY: jnp.sum(pointers[:, None] >= edges[None], axis=1, dtype=jnp.int32)}

    def __call__(self, draws: Draws, pool: Pool) -> Mutants:
        chosen = Mutants(pool.targets, pool.targets)
        for number, mutation in enumerate(self.mutations):
            made = contracts.apply_mutation(mutation, draws, pool)
            chosen = where(pool.settings[Entry.STRATEGY] == number, made, chosen)
        return chosen

    def learn(self, memory: TrackRecord, draws: Draws, pool: Pool, contest: Contest) -> TrackRecord:
        used = pool.settings[Entry.STRATEGY][:, None] == jnp.arange(len(self.mutations))[None]
        row, first = pool.context.generation % self.period, jnp.asarray(pool.context.turn == 0)

        def record(ring: Array, flags: Array) -> Array:
            counts = jnp.sum(used & flags[:, None], axis=0, dtype=jnp.int32)
            return ring.at[row].set(counts + ring[row] * ~first)

        attempts = record(memory.attempts, contest.tried)
        successes = record(memory.successes, contest.no_worse)
        return TrackRecord(attempts, successes, memory.seen + (first & contest.tried.any()))


_CROSSOVERS = {"bin": binomial, "exp": exponential, "none": no_crossover}
_BASE_NAMES = {base: (base, False) for base in _BASES} | {
    "current": ("target", False),
    "current-to-best": ("target", True),
    "target-to-best": ("target", True),
    "rand-to-best": ("rand", True),
}
_R = "r1", "r2", "r3", "r4", "r5"
# Feoktistov (2006), section 3.3: the base, the divisor of F, the difference, and what is sorted.
FEOKTISTOV: dict[str, tuple[str, int, dict[str, float], list[tuple[str, ...]]]] = {
    "Rand1": ("r1", 1, {"r1": 1, "target": -1}, []),
    "Rand2": ("r1", 1, {"r1": 1, "r2": -1}, []),
    "Rand3": ("r3", 1, {"r1": 1, "r2": -1}, []),
    "Rand4": ("r2", 2, {"r2": 1, "r1": -1, "r4": 1, "r3": -1}, []),
    "Rand5": ("r5", 2, {"r2": 1, "r1": -1, "r4": 1, "r3": -1}, []),
    "Rand1/Dir1": ("target", 1, {"target": 1, "r1": -1}, [("target", "r1")]),
    "Rand2/Dir1": ("r1", 1, {"r1": 1, "r2": -1}, [_R[:2]]),
    "Rand3/Dir2": ("r1", 2, {"r1": 2, "r2": -1, "r3": -1}, [_R[:3]]),
    "Rand3/Dir3": ("r1", 2, {"r1": 2, "r2": -0.5, "r3": -1.5}, [_R[:3]]),
    "Rand4/Dir2": ("r1", 2, {"r1": 1, "r2": -1, "r3": 1, "r4": -1}, [_R[:2], _R[2:4]]),
    "Rand4/Dir3": ("r1", 3, {"r1": 3, "r2": -1, "r3": -1, "r4": -1}, [_R[:4]]),
    "Rand5/Dir4": ("r1", 4, {"r1": 4, "r2": -1, "r3": -1, "r4": -1, "r5": -1}, [_R]),
    "Rand1/Best": ("best", 1, {"r1": 1, "target": -1}, []),
    "Rand2/Best": ("best", 1, {"r2": 1, "r1": -1}, []),
    "Rand3/Best": ("best", 2, {"r1": 1, "target": -1, "r3": 1, "r2": -1}, []),
    "Rand4/Best": ("best", 2, {"r1": 1, "r2": -1, "r3": 1, "r4": -1}, []),
    "Rand0/Best/Dir1": ("best", 1, {"best": 1, "target": -1}, []),
    "Rand1/Best/Dir1": ("best", 2, {"best": 1, "r1": 1, "target": -2}, []),
    "Rand1/Best/Dir2": ("best", 2, {"best": 2, "r1": -1, "target": -1}, []),
    "Rand2/Best/Dir1": ("best", 2, {"best": 1, "target": -1, "r1": 1, "r2": -1}, []),
    "Rand2/Best/Dir3": ("best", 3, {"best": 3, "target": -1, "r1": -1, "r2": -1}, []),
    "Rand3/Best/Dir4": ("best", 4, {"best": 4, "target": -1} | dict.fromkeys(_R[:3], -1), []),
    "Rand4/Best/Dir4": ("best", 4, {"best": 4} | dict.fromkeys(_R[:4], -1), []),
    "Rand4/Best/Dir5": ("best", 5, {"best": 5, "target": -1} | dict.fromkeys(_R[:4], -1), []),
}


def parse_strategy(strategy: str) -> tuple[contracts.Mutation, contracts.Crossover]:
    """The mutation and the crossover that a name such as "rand/1/bin" stands for."""
    text = strategy if isinstance(strategy, str) else ""
    if text == "rand/1/either-or":
        return either_or(), no_crossover
    name, _, crossover = (f"{text}/bin" if text in FEOKTISTOV else text).rpartition("/")
    if crossover in _CROSSOVERS and name in FEOKTISTOV:
        base, divisor, difference, sort = FEOKTISTOV[name]
        step = {point: weight / divisor for point, weight in difference.items()}
        return WeightedSum({base: 1}, step, sort=sort), _CROSSOVERS[crossover]
    match = re.fullmatch(r"(.+)/([1-9]\d*)", name)
    if not match or match[1] not in _BASE_NAMES or crossover not in _CROSSOVERS:
        raise ValueError(
            f'strategy must be "base/differences/crossover", such as "rand/1/bin", with a base '
            f"from {list(_BASE_NAMES)} and a crossover from {list(_CROSSOVERS)}; or "
            f'"rand/1/either-or"; or one of {list(FEOKTISTOV)}, with or without a crossover after '
            f"it; got {strategy!r}."
        )
    base, to_best = _BASE_NAMES[match[1]]
    return Differential(base, int(match[2]), to_best), _CROSSOVERS[crossover]
