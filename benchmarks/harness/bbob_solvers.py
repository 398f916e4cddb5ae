"""The optimizers of the quality benchmark: each runs on a problem until that is finished."""

import functools

import numpy as np

from harness.bbob import HIGH, LOW, Problem
from harness.libraries import JAXDE_ALGORITHMS


def solve_with_jaxde(name: str, problem: Problem, rng: np.random.Generator) -> None:
    """One run of the algorithm as it comes: it restarts only if it does so by itself."""
    start, advance = _compile_ask_and_tell(name, problem.dimension, problem.budget)
    candidates, live, state = start(_draw_seed(rng))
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

    import jaxde

    algorithm = getattr(jaxde, name)()
    space = jaxde.Real(LOW, HIGH, shape=dimension)

    def ask(state):
        candidates, state = algorithm.ask(state)
        return candidates, state.live, state

    @jax.jit
    def start(seed):
        return ask(algorithm.init(seed, space, outcome=0.0, max_evaluations=budget))

    @jax.jit
    def advance(state, costs):
        return ask(algorithm.tell(state, costs))

    return start, advance


def solve_with_minion(name: str, problem: Problem, rng: np.random.Generator) -> None:
    """The first run plans its shrinking for the whole budget, a restart for what is left."""
    import minionpy

    while not problem.finished:
        optimizer = getattr(minionpy, name)(
            lambda points: problem(points).tolist(),
            [(LOW, HIGH)] * problem.dimension,
            maxevals=problem.remaining,
            seed=_draw_seed(rng),
        )
        try:
            optimizer.optimize()
        except RuntimeError:  # What its C++ makes of any exception, `Finished` included.
            if not problem.finished:
                raise


def solve_with_ipop_cma(problem: Problem, rng: np.random.Generator) -> None:
    """CMA-ES from a random point, with twice the population at each restart."""
    import cma

    options = {"bounds": [LOW, HIGH], "verbose": -9}
    while True:
        start = rng.uniform(LOW, HIGH, problem.dimension)
        strategy = cma.CMAEvolutionStrategy(
            start, (HIGH - LOW) / 5, options | {"seed": _draw_seed(rng)}
        )
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, problem(points).tolist())
        options["popsize"] = 2 * strategy.popsize


def solve_with_scipy(problem: Problem, rng: np.random.Generator) -> None:
    """SciPy's default best1bin, without the gradient polish."""
    from scipy.optimize import differential_evolution

    while True:
        differential_evolution(
            lambda point: problem(point[None])[0],
            [(LOW, HIGH)] * problem.dimension,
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
    "ipop-cma": solve_with_ipop_cma,
    "scipy": solve_with_scipy,
}
