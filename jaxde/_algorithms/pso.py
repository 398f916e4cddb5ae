"""Particle swarms, as a recipe over the parts of a DE whose members are the personal bests."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxde._algorithms.de import DE, Part, PopulationSize, refuse
from jaxde._base import checks
from jaxde._base.pytree import KW_ONLY, Record, put, static, take, where
from jaxde._base.types import Check, NonNegative, PyTree, Scalar
from jaxde._core import Draws, Members
from jaxde.operators import OneToOne, ParetoArchive, ParetoSelection, no_crossover
from jaxde.operators import pool as slots
from jaxde.operators.donors import grid_neighbor
from jaxde.operators.parameters import Forms, Parameter, Probability, Sampler, as_parameter, sample
from jaxde.operators.pool import Adaptive, Contest, Entry, Mutants, Pool, as_columns, as_tuple

_NAMES = ["global", "ring", "von-neumann"]  # of the topologies
_Coefficient = Annotated[Forms, Check(lambda name, value: as_parameter(name, value, least=0))]


def PSO(
    topology: str | Sampler = "von-neumann",
    *,
    population_size: PopulationSize = 50,
    w: Parameter | None = None,
    c1: Parameter | None = None,
    c2: Parameter | None = None,
    fully_informed: bool = False,
    per_particle: bool = False,
    max_speed: Scalar = 0.5,
    control: slots.Controls = (),
    **parts: Part,
) -> DE:
    r"""Particle swarm optimization (Kennedy and Eberhart 1995), in the form that Zielinski uses.

    It is the method that DE is most often compared with, and takes the same search spaces,
    constraints and stopping rules. A particle at :math:`x` with the velocity :math:`v` moves by

    .. math:: v \leftarrow w v + c_1 r_1 (p - x) + c_2 r_2 (g - x), \qquad x \leftarrow x + v

    where :math:`p` is its personal best, :math:`g` is the best :math:`p` in its neighborhood, and
    :math:`r_1` and :math:`r_2` are uniform on (0, 1). Initial velocities are uniform within the
    speed limit. A particle that leaves the bounds is put halfway between its last position and the
    bound, and keeps its velocity. Only a strictly better point replaces a personal best.

    The recipe returns a `DE` whose members are the personal bests. So `result.population` and the
    stopping rules see those, and wrappers apply. The "F" and "CR" of a history have no meaning.

    It is a poor choice for narrow, curved valleys and for equality constraints: use `DE` or `Auto`.

    Args:
        topology: The neighborhood: "von-neumann" (four on a torus), "ring" (two), "global" (all),
            or a function `(draws, pool)` that returns a matrix with g for each moving particle.
        population_size: The number of particles.
        w: The inertia weight, in any form that the F of `DE` takes. Without it, the constriction
            coefficient (Clerc and Kennedy 2002), by default 0.7298, scales all three terms.
        c1, c2: The cognitive and social coefficients, which pull toward p and g. By default 2.05
            with constriction, which needs a sum above 4, and 1.49618 with `w`.
        fully_informed: Pull toward the personal best of every neighbor, in place of p and g, with
            c1 + c2 divided among them (Mendes, Kennedy and Neves 2004).
        per_particle: Draw r1 and r2 once for each particle, not for each coordinate.
        max_speed: The largest step, as a fraction of each coordinate's range.
        control: Parts that choose "w", "c1" and "c2", such as `operators.SwarmFactorial()`.
        **parts: `start`, `repair`, `selection`, `updating`, `constraints` and `draws`, as in `DE`.
            The selection picks the personal bests. Updating is synchronous by default, and
            `operators.Sequential()` updates the bests after each particle, as Zielinski does.

    Example:
        >>> from jaxde import PSO, minimize, problems
        >>> sphere, swarm = problems.sphere(2), PSO("ring", population_size=20)
        >>> minimize(sphere.fun, sphere.space, algorithm=swarm, target=1e-6).message
        'reached the target'
    """
    refuse(parts, "strategy F CR mutation crossover resize", "PSO has no {}")
    c1, c2 = ((2.05 if w is None else 1.49618) if c is None else c for c in (c1, c2))
    if w is None:  # the inertia form that equals the constricted one
        c1, c2 = checks.number("c1", c1, least=0), checks.number("c2", c2, least=0)
        phi = c1 + c2
        if not checks.is_traced(phi) and phi <= 4:
            raise ValueError(
                f"constriction needs c1 + c2 above 4; got {c1} and {c2}. Increase them, or pass "
                "an inertia weight such as w=0.73."
            )
        chi = 2 / (phi - 2 + (phi**2 - 4 * phi) ** 0.5)
        w, c1, c2 = chi, chi * c1, chi * c2
    flight = Flight(topology, w, c1, c2, max_speed, fully_informed, per_particle)
    plain = Swarm(population_size=population_size, control=(*as_tuple(control), flight))
    return plain.replace(**parts)


class Particles(Record):
    """Where each particle is, and its latest step."""

    position: Array
    velocity: Array


class Flight(Adaptive[Particles]):
    """Keeps the particles, and chooses the "velocity" with which each leaves its "position"."""

    topology: str | Sampler
    w: Parameter
    c1: _Coefficient
    c2: _Coefficient
    max_speed: NonNegative
    fully_informed: bool = static()
    per_particle: bool = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.topology):
            checks.function("topology", self.topology, "lambda draws, pool: pool.best")
            if self.fully_informed:
                raise ValueError(f"fully_informed needs a topology from {_NAMES}; got a function.")
        elif not (isinstance(self.topology, str) and self.topology in _NAMES):
            raise ValueError(
                f"topology must be one of {_NAMES}, or a function of the draws and the pool; got "
                f"{self.topology!r}."
            )

    def init(self, draws: Draws, pool: Pool) -> Particles:
        limit = self.max_speed * pool.box.width
        return Particles(pool.x, draws.uniform(pool.x.shape, -limit, limit))

    def choose(self, memory: Particles, draws: Draws, pool: Pool) -> dict[str, Array]:
        def coefficient(entry: Entry, given: Parameter) -> Array:
            chosen = pool.settings.get(entry)
            return as_columns(sample(given, draws, pool) if chosen is None else chosen)

        own = pool.of_targets(memory)
        w, c1, c2 = map(coefficient, (Entry.W, Entry.C1, Entry.C2), (self.w, self.c1, self.c2))
        shape = (pool.count, 1) if self.per_particle else pool.shape
        if self.fully_informed:
            pulls = pool.at(self._neighbors(pool)) - own.position[None]
            pull = (c1 + c2) * jnp.mean(draws.uniform((len(pulls), *shape)) * pulls, axis=0)
        else:
            pull = c1 * draws.uniform(shape) * (pool.targets - own.position)
            pull += c2 * draws.uniform(shape) * (self._leaders(draws, pool) - own.position)
        limit = self.max_speed * pool.box.width[None]
        velocity = jnp.clip(w * own.velocity + pull, -limit, limit)
        return {Entry.POSITION: own.position, Entry.VELOCITY: velocity}

    def learn(self, memory: Particles, draws: Draws, pool: Pool, contest: Contest) -> Particles:
        # A repair moves the particle and leaves its velocity alone.
        moved = Particles(contest.candidates.x, pool.settings[Entry.VELOCITY])
        moved = where(contest.tried, moved, pool.of_targets(memory))
        return moved if pool.window is None else put(memory, pool.window, moved)

    def _leaders(self, draws: Draws, pool: Pool) -> Array:
        if callable(self.topology):
            return self.topology(draws, pool)
        if self.topology == "global":
            return pool.best
        best = pool.indices
        for rows in self._neighbors(pool):
            best = jnp.where(take(pool.merit, rows).beats(take(pool.merit, best)), rows, best)
        return pool.at(best)

    def _neighbors(self, pool: Pool) -> Array:
        """The rows of each target's neighbors, itself left out: a column for each."""
        if self.topology == "von-neumann":
            down, right = jnp.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]
            return grid_neighbor(pool.indices[None], pool.size, down, right)
        steps = jnp.array([-1, 1]) if self.topology == "ring" else jnp.arange(1, len(pool.x))
        return (pool.indices[None] + steps[:, None]) % pool.size


def _flown(draws: Draws, pool: Pool) -> Mutants:
    position = pool.settings[Entry.POSITION]
    return Mutants(position + pool.settings[Entry.VELOCITY], position)


def _midpoint(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """As `midpoint`, from where the particle was and not from its best point."""
    inside = pool.box.clip(candidates)
    return jnp.where(inside == candidates, candidates, (pool.bases + inside) / 2)


class Swarm(DE):
    """What `PSO` returns. Its particles fly by themselves, so F and CR play no part."""

    _: KW_ONLY
    F: Parameter = 0.0
    CR: Probability = 1.0
    mutation: slots.Mutation | None = _flown
    crossover: slots.Crossover | None = no_crossover
    repair: slots.Repair = _midpoint
    selection: slots.Selection = OneToOne(ties=False)

    def __repr__(self) -> str:
        shown = "population_size", "control", "start", "selection", "updating", "constraints"
        return f"PSO({', '.join(f'{name}={vars(self)[name]!r}' for name in shown)})"


def MOPSO(
    *,
    population_size: PopulationSize = 100,
    archive: int = 100,
    w: Parameter = 0.73,
    c1: Parameter = 1.5,
    c2: Parameter = 1.5,
    **parts: Part,
) -> DE:
    r"""Zielinski's multi-objective particle swarm optimization, for `pareto`.

    It is a swarm to compare with the multi-objective variants of DE. Particles move as in `PSO`,

    .. math:: v \leftarrow w v + c_1 r_1 (p - x) + c_2 r_2 (g - x)

    but the guide :math:`g` is a random point from an archive of non-dominated points, which is also
    the result. A new position :math:`x` replaces the personal best :math:`p` if it dominates it,
    and with probability 1/2 if neither dominates the other.

    It is a poor choice when you need the whole Pareto front reliably: only the archive keeps the
    swarm diverse, so it can collapse to one end. Use `AutoPareto` then.

    Args:
        population_size: The number of particles.
        archive: The most points on the front. It is pruned by NSGA-II's crowding distance.
        w, c1, c2: As in `PSO`.
        **parts: Other arguments of `PSO`, except `topology` and `fully_informed`.

    Example:
        >>> from jaxde import MOPSO, Real, pareto
        >>> def costs(x):  # every x from 1 to 3 is Pareto-optimal
        ...     return (x - 1) ** 2, (x - 3) ** 2
        >>> result = pareto(costs, Real(-5, 5), algorithm=MOPSO(), max_generations=100)
        >>> front = result.x[result.mask]
        >>> print(f"{front.min():.1f} to {front.max():.1f}")
        1.0 to 3.0
    """
    refuse(parts, "topology fully_informed", "MOPSO follows its archive", "")
    guides = ArchiveGuides(checks.integer("archive", archive), crowding="cuboid", stepwise=False)
    options: PyTree = {"selection": DominanceOrCoin()} | parts
    return PSO(guides, population_size=population_size, w=w, c1=c1, c2=c2, **options)


class ArchiveGuides(ParetoArchive):
    """A topology: for each particle, any one point of the archive."""

    def __call__(self, draws: Draws, pool: Pool) -> Array:
        stored = pool.memory_of(self)
        return take(stored.members.x, draws.integers(jnp.maximum(stored.size, 1), pool.count))


class DominanceOrCoin(ParetoSelection):
    """Of a particle's new point and its best, the one that dominates; else either, by chance."""

    def __call__(self, draws: Draws, pool: Pool, contest: Contest) -> Members:
        candidates, bests = self.rivals(pool, contest)
        lucky = contest.tried & ~bests.dominates(candidates) & draws.chance(0.5, pool.count)
        return pool.replacing(self.judged(pool, contest).improved | lucky, contest.candidates)
