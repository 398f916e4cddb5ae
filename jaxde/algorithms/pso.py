"""Particle swarms, as a recipe over the parts of a DE whose members are the personal bests."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.de import DE
from jaxde.draws import Draws
from jaxde.operators.adaptive import Adaptive
from jaxde.operators.crossover import no_crossover
from jaxde.operators.mutation import Mutants
from jaxde.operators.parameters import as_parameter, sample
from jaxde.operators.pool import Contest, Pool, as_columns
from jaxde.operators.selection import OneToOne
from jaxde.operators.torus import beside
from jaxde.pytree import Record, put, static, take, where

_TOPOLOGIES = "global", "ring", "von-neumann"
_NOT_FOR_SWARMS = "strategy", "F", "CR", "mutation", "crossover", "resize"


def PSO(
    topology: Any = "von-neumann",
    *,
    population_size: Any = 50,
    w: Any = None,
    c1: Any = None,
    c2: Any = None,
    fully_informed: bool = False,
    per_particle: bool = False,
    max_speed: Any = 0.5,
    control: Any = (),
    **parts: Any,
) -> DE:
    """Particle swarm optimization (Kennedy and Eberhart 1995), in the form that Zielinski uses.

    v = w v + c1 r1 (p - x) + c2 r2 (g - x), and x = x + v. p is the particle's best point and g
    the best p of its neighborhood. The population that results and stopping rules see is the p.
    It is weaker than DE on narrow valleys and on equality constraints.

    Args:
        topology: "global", "ring" or "von-neumann"; or a function of the draws and the pool that
            gives a matrix with g for each candidate.
        population_size: The number of particles.
        w: The inertia weight, in any form that F takes. Without it, the whole right side is
            scaled by the constriction coefficient of c1 + c2 (Clerc and Kennedy 2002).
        c1, c2: The pulls toward p and g. By default 2.05 with constriction and 1.49618 with `w`.
        fully_informed: Pull toward the p of every neighbor, with c1 + c2 shared between them,
            in place of p and g (Mendes, Kennedy and Neves 2004).
        per_particle: Draw r1 and r2 once for a particle, not for each coordinate.
        max_speed: The longest step, as a share of each coordinate's range.
        control: `Adaptive` parts that choose "w", "c1" and "c2", such as `SwarmFactorial()`.
        **parts: `start`, `repair`, `selection`, `updating`, `constraints` and `draws` of `DE`.
    """
    for name in _NOT_FOR_SWARMS:
        if name in parts:
            raise TypeError(
                f"PSO has no {name}; got {name}={parts[name]!r}. Leave it out, or use DE."
            )
    c1, c2 = ((2.05 if w is None else 1.49618) if c is None else c for c in (c1, c2))
    coefficients = _constricted(c1, c2) if w is None else (w, c1, c2)
    flight = Flight(topology, *coefficients, max_speed, fully_informed, per_particle)
    control = control if isinstance(control, tuple | list) else (control,)
    parts = {"repair": _midpoint, "selection": OneToOne(ties=False), **parts}
    return DE(
        population_size=population_size,
        F=0.0,
        CR=1.0,
        mutation=_flown,
        crossover=no_crossover,
        control=(*control, flight),
        **parts,
    )


class Particles(Record):
    """Where each particle is, and its latest step."""

    position: Array
    velocity: Array


class Flight(Adaptive):
    """Keeps the particles, and chooses the "velocity" with which each leaves its "position"."""

    topology: Any
    w: Any
    c1: Any
    c2: Any
    max_speed: Any
    fully_informed: bool = static()
    per_particle: bool = static()

    def __post_init__(self) -> None:
        if callable(self.topology):
            checks.function("topology", self.topology, "lambda draws, pool: pool.best")
            if self.fully_informed:
                raise ValueError(
                    f"fully_informed needs a topology from {list(_TOPOLOGIES)}; got a function."
                )
        elif not (isinstance(self.topology, str) and self.topology in _TOPOLOGIES):
            raise ValueError(
                f"topology must be one of {list(_TOPOLOGIES)}, or a function of the draws and the "
                f"pool; got {self.topology!r}."
            )
        self._set(
            w=as_parameter("w", self.w),
            c1=as_parameter("c1", self.c1, least=0),
            c2=as_parameter("c2", self.c2, least=0),
            max_speed=checks.number("max_speed", self.max_speed, least=0),
        )

    def init(self, draws: Draws, pool: Pool) -> Particles:
        limit = self.max_speed * pool.box.width
        return Particles(pool.x, draws.uniform(pool.x.shape, -limit, limit))

    def choose(self, memory: Particles, draws: Draws, pool: Pool) -> dict[str, Array]:
        def coefficient(name: str) -> Array:
            chosen = pool.settings.get(name)
            return as_columns(
                sample(getattr(self, name), draws, pool) if chosen is None else chosen
            )

        own = pool.of_targets(memory)
        w, c1, c2 = map(coefficient, ("w", "c1", "c2"))
        shape = (pool.count, 1) if self.per_particle else pool.shape
        if self.fully_informed:
            pulls = pool.at(neighbors(self.topology, pool)) - own.position[None]
            pull = (c1 + c2) * jnp.mean(draws.uniform((len(pulls), *shape)) * pulls, axis=0)
        else:
            pull = c1 * draws.uniform(shape) * (pool.targets - own.position)
            pull += c2 * draws.uniform(shape) * (self._leaders(draws, pool) - own.position)
        limit = self.max_speed * pool.box.width[None]
        velocity = jnp.clip(w * own.velocity + pull, -limit, limit)
        return {"position": own.position, "velocity": velocity}

    def learn(self, memory: Particles, draws: Draws, pool: Pool, contest: Contest) -> Particles:
        # A repair moves the particle and leaves its velocity alone.
        moved = Particles(contest.candidates.x, pool.settings["velocity"])
        moved = where(contest.tried, moved, pool.of_targets(memory))
        return moved if pool.window is None else put(memory, pool.window, moved)

    def _leaders(self, draws: Draws, pool: Pool) -> Array:
        if callable(self.topology):
            return self.topology(draws, pool)
        if self.topology == "global":
            return pool.best
        best = pool.indices
        for rows in neighbors(self.topology, pool):
            best = jnp.where(take(pool.merit, rows).beats(take(pool.merit, best)), rows, best)
        return pool.at(best)


def neighbors(topology: str, pool: Pool) -> Array:
    """The neighbors of each target, itself left out: a column for each."""
    if topology == "von-neumann":
        down, right = jnp.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]
        return beside(pool.indices[None], pool.size, down, right)
    steps = jnp.array([-1, 1]) if topology == "ring" else jnp.arange(1, len(pool.x))
    return (pool.indices[None] + steps[:, None]) % pool.size


def _constricted(c1: Any, c2: Any) -> tuple[Any, Any, Any]:
    """The w, c1 and c2 of the inertia form that equals the constricted one."""
    c1, c2 = checks.number("c1", c1, least=0), checks.number("c2", c2, least=0)
    phi = c1 + c2
    if not checks.is_traced(phi) and phi <= 4:
        raise ValueError(
            f"constriction needs c1 + c2 above 4; got {c1} and {c2}. Raise them, or pass an "
            "inertia weight such as w=0.73."
        )
    chi = 2 / (phi - 2 + (phi**2 - 4 * phi) ** 0.5)
    return chi, chi * c1, chi * c2


def _flown(draws: Draws, pool: Pool) -> Mutants:
    position = pool.settings["position"]
    return Mutants(position + pool.settings["velocity"], position)


def _midpoint(draws: Draws, pool: Pool, candidates: Array) -> Array:
    """As `midpoint`, from where the particle was and not from its best point."""
    inside = pool.box.clip(candidates)
    return jnp.where(inside == candidates, candidates, (pool.base + inside) / 2)
