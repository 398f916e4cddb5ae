"""`Auto`: its settings, and the shapes that it takes for a run."""

from jaxde._algorithms import earlier
from jaxde._algorithms.auto import evolution
from jaxde._algorithms.auto.evolution import GROWTH, Batches
from jaxde._algorithms.auto.portfolio import FEWEST, Agenda, Portfolio
from jaxde._algorithms.de import Part, recipe, refuse
from jaxde._algorithms.maes import RANKED_LEAST, shape_period, usual_samples
from jaxde._base import checks
from jaxde._base.pytree import static
from jaxde._base.types import Count, Scalar
from jaxde._core import Outlook, State

# A model is fitted, at up to a millisecond a generation, only within all of these.
_MODEL_BUDGET, _MODEL_BUDGET_MOST = 250, 5_000  # evaluations for each coordinate, and in all
_MODEL_DIMENSION, _MODEL_WIDTH = 40, 64
_WIDEST = 2**25  # a 32-bit count of evaluations lasts for only 64 such generations
_FOR_ALL = {"start", "constraints", "draws"}  # the parts that do not ask for DE alone


def Auto(
    *,
    population_size: int | None = None,
    batch_size: int | None = None,
    step_size: Scalar | None = None,
    **parts: Part,
) -> Portfolio:
    r"""The default algorithm: a portfolio of derivative-free searches, with nothing to tune.

    Use it for any black-box problem that you know little about. It divides the budget among three
    kinds of search, and sizes each to its part of the budget. The evolution strategy `MAES`, a kind
    of CMA-ES, solves ill-conditioned problems. It samples

    .. math:: x = m + \sigma A z

    where :math:`z` is standard normal, and adapts the mean :math:`m`, the step size :math:`\sigma`
    and the matrix :math:`A`. A coordinate search solves separable problems. An adaptive DE solves
    multimodal, mixed-integer and constrained ones, with the mutant vector

    .. math:: v = x + F (x_{pbest} - x) + F (x_a - x_b)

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
        step_size: The first step from `x0`, as a fraction of each range. Give it for a warm start,
            as in a control loop. Later searches start anew.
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
    if step_size is not None:
        refuse(parts, "start", "step_size decides where the first search has its {}", "")
    own: dict[str, Part] = {
        "mutation": evolution.TowardLeaders(),
        "crossover": evolution.TrackedAxes(best=0.5, rate=0.27, every=12),
        "control": evolution.BasisControl(),
        "selection": evolution.RingIfLarge(),
        "updating": Batches(),
        "resize": evolution.Unchanged(),
    }
    if (de_only := not parts.keys() <= _FOR_ALL) and batch_size is not None:
        population_size = max(population_size or FEWEST, -(-3 * batch_size // 2))
        own["updating"] = Batches(batch_size)
    rows = _default_rows if population_size is None else GROWTH * population_size
    de = recipe(parts, rows, **own)
    return Default(de, step_size=step_size, de_only=de_only, batch_size=batch_size)


def _default_rows(dimension: int) -> int:
    return GROWTH * min(max(3 * dimension + 2, 12), 120)


def in_rounds(candidates: int, at_once: int) -> int:
    """The next number that leaves no worker idle."""
    return -(-candidates // at_once) * at_once


class Default(Portfolio):
    """A `Portfolio` whose shapes are open until the run is known."""

    batch_size: Count | None = static(default=None)

    def adopt(self, state: State) -> State:
        return earlier.renew_state(state)

    def specialize(self, outlook: Outlook) -> Portfolio:
        if outlook.shared_key and (self.batch_size or RANKED_LEAST) < RANKED_LEAST:
            raise ValueError(
                f"with shared_key=True, only the candidates of one generation can be compared, so "
                f"batch_size must be at least {RANKED_LEAST}; got {self.batch_size}."
            )
        if self.de_only:
            return Portfolio(self.algorithm, step_size=self.step_size, de_only=True)
        width, modelled, noisy = self._shapes(outlook)
        rows = max(self.sizes(outlook.dimension).rows, width + 1)
        de = self.algorithm.replace(population_size=rows, updating=Batches(width))
        period = 1 if modelled else shape_period(width)
        step_size = self.step_size
        return Portfolio(de, step_size=step_size, modelled=modelled, noisy=noisy, period=period)

    def _shapes(self, outlook: Outlook) -> tuple[int, bool, bool]:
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
        is_sized = isinstance(self.algorithm.population_size, int)
        most = min(_MODEL_BUDGET * dimension, _MODEL_BUDGET_MOST)
        is_small = evaluations is not None and evaluations <= most
        modelled = is_small and dimension <= _MODEL_DIMENSION and not outlook.noisy
        if self.batch_size is not None:
            return self.batch_size, modelled and self.batch_size <= _MODEL_WIDTH, outlook.noisy
        if is_sized or outlook.budget.generations is not None:
            width = self.sizes(dimension).width
        else:
            is_narrow = modelled and (outlook.at_once > 1 or not outlook.parallel)
            width = 1 if is_narrow else max(usual_samples(dimension), outlook.free_points)
        if evaluations is not None and not is_sized:  # so that a tiny budget has some generations
            least = RANKED_LEAST if outlook.noisy else 1
            width = max(min(width, max(evaluations // 10, least), evaluations), 1)
        if outlook.at_once > 1:
            width = min(in_rounds(width, outlook.at_once), evaluations or checks.MOST)
        return width, modelled and width <= _MODEL_WIDTH, outlook.noisy
