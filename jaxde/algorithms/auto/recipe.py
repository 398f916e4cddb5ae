"""The default, and the shapes that it takes for a run. See docs/reference/auto.md."""

from typing import Annotated

from jaxde import checks
from jaxde.algorithms.auto import evolution
from jaxde.algorithms.auto.evolution import FEWEST, Batches, ReviewedDE, restarted_de
from jaxde.algorithms.auto.portfolio import Portfolio
from jaxde.algorithms.auto.schedule import Agenda
from jaxde.algorithms.auto.strategy import RANKED_LEAST, usual_samples
from jaxde.algorithms.de import DE, Part, refuse
from jaxde.algorithms.wrappers.restarts import Ledger, Restarts
from jaxde.core import Algorithm, Outlook
from jaxde.pytree import static
from jaxde.types import at_least

# A model is fitted, at up to a few milliseconds a generation, only within all of these.
_MODEL_BUDGET, _MODEL_BUDGET_MOST = 250, 5_000  # evaluations for each coordinate, and in all
_MODEL_DIMENSION, _MODEL_WIDTH = 40, 64
_PERIOD, _NARROW = 4, 64  # generations between two reviews, if they are no wider than this
_WIDEST = 2**25  # a 32-bit count of evaluations lasts for only 64 such generations
_FOR_ALL = {"start", "constraints", "draws"}  # the parts that do not ask for DE alone


def Auto(
    *, population_size: int | None = None, batch_size: int | None = None, **parts: Part
) -> Restarts:
    r"""The default algorithm: a portfolio of derivative-free searches, with nothing to tune.

    Use it for any black-box problem that you know little about. It divides the budget among three
    kinds of search, and sizes each to its part of the budget. An evolution strategy related to
    CMA-ES solves ill-conditioned problems. It samples

    .. math::

        x = m + \sigma A z

    where :math:`z` is standard normal, and adapts the mean :math:`m`, the step size :math:`\sigma`
    and the matrix :math:`A`. A coordinate search solves separable problems. An adaptive DE solves
    multimodal, mixed-integer and constrained ones, with the mutant vector

    .. math::

        v = x + F (x_{pbest} - x) + F (x_a - x_b)

    where :math:`x` is the target vector, :math:`x_{pbest}` one of the best members, and
    :math:`x_a - x_b` a random difference. With a small budget, as for an expensive objective
    function, it also fits a quadratic surrogate model. For a `noisy` one it averages. For the
    schedule, see docs/reference/auto.md.

    It is a poor choice when results have to stay the same between releases, since it may be
    improved: use `LSHADE` or `Restarts(SHADE())`. For many runs on a very cheap objective function,
    `DE` and `SHADE` have less overhead.

    Args:
        population_size: The number of members of its small DE. By default 3 D + 2 for dimension D,
            limited to between 12 and 120. Its large DE has up to six times as many. If it is given,
            a generation has two thirds as many candidates (trial vectors).
        batch_size: The number of candidates in each generation. Set it to the number that your GPU
            or your workers evaluate at once. By default 4 + 3 ln D, or 1 if the budget is small,
            rounded up to a multiple of the `workers` of `on_host`.
        **parts: Other arguments of `DE`. With any except `start`, `constraints` and `draws`, the
            whole budget goes to restarts of that DE.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> algorithm = jaxde.Auto()
        >>> result = jaxde.minimize(rosenbrock, [(-5, 5)] * 2, algorithm=algorithm, target=1e-8)
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    if population_size is not None:
        population_size = checks.integer("population_size", population_size, least=FEWEST)
    if batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size, most=_WIDEST)
        refuse(parts, "updating", "batch_size decides the {}", "")
    if parts.keys() <= _FOR_ALL:
        alone = restarted_de(population_size, parts)
        return Default(alone.algorithm, alone.when, every=alone.every, batch_size=batch_size)
    if batch_size is not None:
        population_size = max(population_size or FEWEST, -(-3 * batch_size // 2))
        parts |= {"updating": Batches(batch_size)}
    return restarted_de(population_size, parts)


def in_rounds(candidates: int, at_once: int) -> int:
    """The next number that leaves no worker idle."""
    return -(-candidates // at_once) * at_once


class Default(Restarts):
    """It becomes a `Portfolio` once the run is known. A state of its DE alone resumes as that."""

    batch_size: Annotated[int, at_least(1)] | None = static(default=None)

    def suited(self, outlook: Outlook) -> Algorithm:
        de, search = self.algorithm, outlook.search
        is_old = search is not None and search.memories(Ledger) and not search.memories(Agenda)
        if is_old or not isinstance(de, DE) or not isinstance(self.when, evolution.Crawling):
            return Restarts(de, self.when, every=self.every)
        if outlook.shared_key and (self.batch_size or RANKED_LEAST) < RANKED_LEAST:
            raise ValueError(
                f"with shared_key=True, only the candidates of one generation can be compared, so "
                f"batch_size must be at least {RANKED_LEAST}; got {self.batch_size}."
            )
        rows = de.sizes(outlook.dimension).rows
        width, modelled, noisy = self._shapes(de, outlook)
        return Portfolio(
            ReviewedDE.of(de, max(rows, width + 1), width),
            self.when,
            small=evolution.small_size(rows),
            modelled=modelled,
            noisy=noisy,
            period=_PERIOD if RANKED_LEAST <= width <= _NARROW and not modelled else 1,
        )

    def _shapes(self, de: DE, outlook: Outlook) -> tuple[int, bool, bool]:
        """The width of a generation, whether there is a model, and whether there is noise."""
        for agenda in [] if outlook.search is None else outlook.search.memories(Agenda):
            if self.batch_size not in (None, agenda.width):
                raise ValueError(
                    f"the state is from a run with {agenda.width} candidates a generation; got "
                    f"batch_size={self.batch_size}. Pass the same, or start from its members with "
                    "x0=state."
                )
            return agenda.width, agenda.seen is not None, agenda.noisy

        dimension, evaluations = outlook.dimension, outlook.evaluations
        most = min(_MODEL_BUDGET * dimension, _MODEL_BUDGET_MOST)
        is_small = evaluations is not None and evaluations <= most
        modelled = is_small and dimension <= _MODEL_DIMENSION and not outlook.noisy
        if self.batch_size is not None:
            width = self.batch_size
        elif isinstance(de.population_size, int) or outlook.budget.generations is not None:
            width = de.sizes(dimension).width
        else:
            is_narrow = modelled and (outlook.at_once > 1 or not outlook.parallel)
            width = 1 if is_narrow else usual_samples(dimension)
        if self.batch_size is None and not isinstance(de.population_size, int):
            least = RANKED_LEAST if outlook.noisy else 1
            if evaluations is not None:  # so that a tiny budget still has some generations
                width = max(min(width, max(evaluations // 10, least), evaluations), 1)
        if self.batch_size is None and outlook.at_once > 1:
            width = min(in_rounds(width, outlook.at_once), evaluations or checks.MOST)
        return width, modelled and width <= _MODEL_WIDTH, outlook.noisy
