"""JADE and its descendants. Each takes any argument of `DE`, in place of the paper's choice."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.de import DE, PopulationSize
from jaxde.algorithms.recipe import Part, recipe
from jaxde.core import Draws
from jaxde.operators.control.history import SuccessHistory
from jaxde.operators.mutation.pbest import CurrentToPBest
from jaxde.operators.parameters import Probability
from jaxde.operators.pool import Entry, Pool
from jaxde.operators.resize import LinearShrinking
from jaxde.operators.slots import Adaptive
from jaxde.pytree import stored_as, take
from jaxde.types import Scalar


def JADE(
    *,
    population_size: PopulationSize = 100,
    p: Probability = 0.05,
    rate: Scalar = 0.1,
    **parts: Part,
) -> DE:
    r"""JADE (Zhang and Sanderson 2009): adaptive DE with current-to-pbest mutation and an archive.

    It needs no tuning of F and CR, and no budget. The mutant vector for a target vector :math:`x`
    is

    .. math::

        v = x + F (x_{pbest} - x) + F (x_a - x_b)

    where :math:`x_{pbest}` is one of the best members, :math:`x_a` is a random member, and
    :math:`x_b` is a random member or a replaced one from the archive. Crossover is binomial. For
    each trial vector, F is drawn from a Cauchy distribution around :math:`\mu_F` and CR from a
    normal one around :math:`\mu_{CR}`, both with scale 0.1. The means follow the values of the
    :math:`n` trial vectors that improved on their targets in a generation:

    .. math::

        \mu_F \leftarrow (1 - c) \mu_F + c \frac{\sum F_i^2}{\sum F_i}

        \mu_{CR} \leftarrow (1 - c) \mu_{CR} + c \frac{\sum CR_i}{n}

    The recipe returns a `DE` with the parts `CurrentToPBest(p)` and
    `SuccessHistory(1, rate=rate, weighted=False)`.

    It is a poor choice for rotated, ill-conditioned problems and for small budgets. Use `Auto`
    there.

    Args:
        population_size: The number of members.
        p: The fraction of the population, counted from the best, from which pbest is drawn.
        rate: The learning rate :math:`c` of the means.
        **parts: Other arguments of `DE`, such as `start` or `constraints`. Any of them replaces
            the recipe's own part; but a `control` that chooses neither F nor CR is added to it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def sphere(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> algorithm = jaxde.JADE()
        >>> result = jaxde.minimize(sphere, [(-5, 5)] * 2, algorithm=algorithm, target=1e-6)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    control = SuccessHistory(1, rate=rate, weighted=False)
    return recipe(parts, population_size, mutation=CurrentToPBest(p), control=control)


def SHADE(
    *, population_size: PopulationSize = 100, slots: int = 100, winners: bool = False, **parts: Part
) -> DE:
    r"""SHADE (Tanabe and Fukunaga 2013): adaptive DE with a success history of F and CR.

    It is a robust general-purpose DE that needs no budget and has little overhead. It is `JADE`
    with a memory of many means. Each trial vector draws F and CR around the means in a random slot,
    and draws p uniformly from 2/N to 0.2, for N members. After a generation with any improvement,
    the next slot is overwritten with

    .. math::

        \mu_F = \frac{\sum w_i F_i^2}{\sum w_i F_i}

        \mu_{CR} = \frac{\sum w_i CR_i}{\sum w_i}

    where :math:`w_i` is how much trial vector :math:`i` improved on its target vector, or 0 if it
    did not. The recipe returns a `DE` with the parts `CurrentToPBest` and `SuccessHistory(slots)`.

    It is a poor choice for rotated, ill-conditioned problems and for small budgets, since it
    converges slowly there. Use `Auto` instead.

    Args:
        population_size: The number of members.
        slots: The length of the memory.
        winners: Archive the successful trial vectors. By default the replaced target vectors are
            archived, as the paper says, but True matches its table of results better.
        **parts: Other arguments of `DE`, such as `start` or `constraints`. Any of them replaces
            the recipe's own part; but a `control` that chooses neither F nor CR is added to it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def rastrigin(x):  # multimodal, with its global minimum at (1, 1)
        ...     return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
        >>> algorithm = jaxde.SHADE()
        >>> result = jaxde.minimize(rastrigin, [(-5, 5)] * 2, algorithm=algorithm, target=1e-5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    mutation = CurrentToPBest(_shade_p, winners=winners)
    return recipe(parts, population_size, mutation=mutation, control=SuccessHistory(slots))


def LSHADE(
    *, population_size: PopulationSize = None, p: Probability = 0.11, slots: int = 6, **parts: Part
) -> DE:
    r"""L-SHADE (Tanabe and Fukunaga 2014): SHADE with linear population size reduction.

    Use it when the budget is known and only the final result matters. Unlike `Auto`, it is fixed by
    its paper, and so stays the same between releases. After each generation the worst members are
    dropped, down to

    .. math::

        N = \mathrm{round}(N_0 + (4 - N_0) t)

    where :math:`N_0` is the initial population size and :math:`t` the fraction of the budget that
    is spent. The budget is that of `minimize`, or the one given to `init`. Unlike `SHADE`, it has a
    fixed p, and uses the Lehmer mean for CR as well as for F. The recipe returns a `DE` with the
    parts `CurrentToPBest(p, archive=2.6)`, `SuccessHistory(slots, lehmer_CR=True)` and
    `LinearShrinking(4)`.

    The loop is compiled for several decreasing population sizes, so that at most 1.3 points are
    computed for each evaluation that is counted. This makes it, `JSO` and `LSRTDE` the slowest
    recipes to compile.

    It is a poor choice if the run may stop early, because it converges only near the end of its
    budget. Use `Auto` or `Restarts(SHADE())` then.

    Args:
        population_size: The initial number of members. By default 18 D, for dimension D.
        p: The fraction of the population, counted from the best, from which pbest is drawn.
        slots: The length of the memory.
        **parts: Other arguments of `DE`, such as `start` or `constraints`. Any of them replaces
            the recipe's own part; but a `control` that chooses neither F nor CR is added to it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def sphere(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> algorithm = jaxde.LSHADE()
        >>> bounds = [(-5, 5)] * 2
        >>> result = jaxde.minimize(sphere, bounds, algorithm=algorithm, max_evaluations=3000)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    return recipe(
        parts,
        _lshade_size if population_size is None else population_size,
        mutation=CurrentToPBest(p, archive=2.6),
        control=SuccessHistory(slots, lehmer_CR=True),
        resize=LinearShrinking(4),
    )


def JSO(*, population_size: PopulationSize = None, **parts: Part) -> DE:
    """jSO (Brest, Maucec and Boskovic 2017): L-SHADE with schedules for its parameters.

    Like `LSHADE`, it is for runs with a known budget, and its population shrinks linearly to 4. The
    schedules favor exploration early in the run. The mutant vector for a target vector :math:`x` is

    .. math::

        v = x + k F (x_{pbest} - x) + F (x_a - x_b)

        p = 0.25 (1 - t / 2)

    where :math:`t` is the fraction of the budget that is spent, and the other vectors are as in
    `JADE`, with :math:`x_{pbest}` from the best fraction :math:`p` of the population.

    - :math:`k` is 0.7 until t = 0.2, then 0.8 until t = 0.4, and then 1.2.
    - F is at most 0.7 until t = 0.6.
    - CR is at least 0.7 until t = 0.25, and at least 0.6 until t = 0.5.

    The recipe returns a `DE` with these limits and the parts `CurrentToPBest`,
    `SuccessHistory(5, F=0.3, CR=0.8, rate=0.5, lehmer_CR=True, fixed=0.9)` and
    `LinearShrinking(4)`. It is as slow to compile as `LSHADE`.

    It is a poor choice if the run may stop early, because it converges only near the end of its
    budget. Use `Auto` or `Restarts(SHADE())` then.

    Args:
        population_size: The initial number of members. By default 25 sqrt(D) ln(D) for dimension D,
            and at least 12.
        **parts: Other arguments of `DE`, such as `start` or `constraints`. Any of them replaces
            the recipe's own part; but a `control` that chooses neither F nor CR is added to it.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxde
        >>> def sphere(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> algorithm = jaxde.JSO()
        >>> bounds = [(-5, 5)] * 2
        >>> result = jaxde.minimize(sphere, bounds, algorithm=algorithm, max_evaluations=3000)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    history = SuccessHistory(5, F=0.3, CR=0.8, rate=0.5, lehmer_CR=True, fixed=0.9)
    return recipe(
        parts,
        _jso_size if population_size is None else population_size,
        mutation=_JsoMutation(_jso_p, pull=_jso_pull),
        control=(history, _JsoLimits()),
        resize=LinearShrinking(4),
    )


@stored_as("_shade_share")
def _shade_p(draws: Draws, pool: Pool) -> Array:
    return draws.uniform(pool.count, jnp.minimum(2 / pool.size, 0.2), 0.2)


def _lshade_size(dimension: int) -> int:
    return 18 * dimension


def _jso_size(dimension: int) -> int:
    return max(round(25 * math.sqrt(dimension) * math.log(dimension)), 12)


@stored_as("_jso_share")
def _jso_p(draws: Draws, pool: Pool) -> Array:
    return 0.25 * (1 - pool.context.progress / 2)


def _jso_pull(draws: Draws, pool: Pool) -> Array:
    progress = pool.context.progress
    return jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))


class _JsoMutation(CurrentToPBest):
    """In the first half of the run no target is its own leader."""

    def leader(self, draws: Draws, pool: Pool) -> Array:
        leaders = self.leader_count(draws, pool)
        own = pool.of_targets(pool.merit.ranks())
        barred = (own < leaders) & (pool.context.progress < 0.5)
        rank = draws.integers(leaders - barred, pool.count)
        return take(pool.merit.order(), rank + (barred & (rank >= own)))


class _JsoLimits(Adaptive[None]):
    def choose(self, memory: None, draws: Draws, pool: Pool) -> dict[str, Array]:
        progress = pool.context.progress
        least_CR = jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0.0))
        most_F = jnp.where(progress < 0.6, 0.7, 1.0)
        F, CR = pool.settings[Entry.F], pool.settings[Entry.CR]
        return {Entry.F: jnp.minimum(F, most_F), Entry.CR: jnp.maximum(CR, least_CR)}
