"""The optimizers of the quality benchmark: each runs on a problem until that is finished."""

import functools

import numpy as np

from harness.bbob import Problem
from harness.libraries import JAXDE_ALGORITHMS

_CMA = {"bounds": [0, 1], "verbose": -9}  # it searches the unit cube


def solve_with_jaxde(name: str, problem: Problem, rng: np.random.Generator) -> None:
    """For a function that is not written in JAX. It restarts only if it does so by itself."""
    start, advance = _compile_ask_and_tell(name, problem.dimension, problem.budget)
    candidates, live, state = start(_draw_seed(rng), *problem.bounds.T)
    while (live := np.asarray(live)).any():
        costs = np.zeros(len(live))
        costs[live] = problem(np.asarray(candidates)[live])
        candidates, live, state = advance(state, costs)


@functools.cache
def _compile_ask_and_tell(name: str, dimension: int, budget: int):
    import jax

    jax.config.update("jax_enable_x64", True)
    # The host waits for every generation, so handing it to a device or a thread only adds delay.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    from jax.flatten_util import ravel_pytree

    import jaxde

    algorithm = make_algorithm(name)

    def first(seed, low, high):
        return algorithm.init(seed, jaxde.Real(low, high), outcome=0.0, max_evaluations=budget)

    # The state crosses to the host as one array, which takes far less time than its many leaves.
    shapes = jax.eval_shape(lambda *a: algorithm.ask(first(*a))[1], 0, *np.zeros((2, dimension)))
    unravel = ravel_pytree(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes))[1]

    def ask(state):
        candidates, state = algorithm.ask(state)
        return candidates, state.live, ravel_pytree(state)[0]

    start = jax.jit(lambda *arguments: ask(first(*arguments)))
    return start, jax.jit(lambda state, costs: ask(algorithm.tell(unravel(state), costs)))


def make_algorithm(name: str, batch_size: int | None = None):
    import jaxde

    setting = "batch_size" if name == "Auto" else "population_size"
    return getattr(jaxde, name)(**({} if batch_size is None else {setting: batch_size}))


def solve_with_minion(name: str, problem: Problem, rng: np.random.Generator, **options) -> None:
    """The first run plans its shrinking for the whole budget, a restart for what is left."""
    import minionpy

    while not problem.finished:
        optimizer = getattr(minionpy, name)(
            lambda points: problem(points).tolist(),
            list(map(tuple, problem.bounds)),
            maxevals=problem.remaining,
            seed=_draw_seed(rng),
            options=options or None,
        )
        try:
            optimizer.optimize()
        except RuntimeError:  # What its C++ makes of any exception, `Finished` included.
            if not problem.finished:
                raise


def solve_with_ipop_cma(problem: Problem, rng: np.random.Generator) -> None:
    """CMA-ES from a random point, with twice the population at each restart, or a given one."""
    import cma

    options = _CMA | ({"popsize": problem.batch_size} if problem.batch_size else {})
    while True:
        start = rng.uniform(size=problem.dimension)
        strategy = cma.CMAEvolutionStrategy(start, 0.2, options | {"seed": _draw_seed(rng)})
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, problem(_in_box(problem, points)).tolist())
        options["popsize"] = problem.batch_size or 2 * strategy.popsize


def solve_with_lq_cma(problem: Problem, rng: np.random.Generator) -> None:
    """The same with a quadratic model (Hansen 2019)."""
    import cma

    def cost(point: np.ndarray) -> float:
        return problem(_in_box(problem, [point]))[0]

    start = functools.partial(rng.uniform, size=problem.dimension)
    while True:
        cma.fmin_lq_surr2(cost, start, 0.2, _CMA | {"seed": _draw_seed(rng)}, restarts=9)


def _in_box(problem: Problem, points: list[np.ndarray]) -> np.ndarray:
    low, high = problem.bounds.T
    return low + (high - low) * np.array(points)


def solve_with_scipy(problem: Problem, rng: np.random.Generator) -> None:
    """SciPy's default best1bin, without the gradient polish."""
    from scipy.optimize import differential_evolution

    while True:
        differential_evolution(
            lambda point: problem(point[None])[0],
            problem.bounds,
            maxiter=problem.budget,
            # The default tolerance, 1% of the cost, would restart long before the last target.
            tol=0,
            atol=1e-12,
            polish=False,
            rng=rng,
        )


def _draw_seed(rng: np.random.Generator) -> int:
    # Never 0, which cma takes to mean the clock.
    return int(rng.integers(1, 2**31))


SOLVERS = {
    **{name: functools.partial(solve_with_jaxde, name) for name in JAXDE_ALGORITHMS},
    "minion-lshade": functools.partial(solve_with_minion, "LSHADE"),
    "minion-jso": functools.partial(solve_with_minion, "jSO"),
    "minion-lsrtde": functools.partial(solve_with_minion, "LSRTDE"),
    "minion-lsrtde-once": functools.partial(solve_with_minion, "LSRTDE", x_tol=-1.0),
    "minion-arrde": functools.partial(solve_with_minion, "ARRDE"),
    "minion-rdex": functools.partial(solve_with_minion, "RDEX"),
    "lq-cma": solve_with_lq_cma,
    "ipop-cma": solve_with_ipop_cma,
    "scipy": solve_with_scipy,
}
