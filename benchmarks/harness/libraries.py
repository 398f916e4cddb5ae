"""rand/1/bin in each library: constant F and CR, whole generations, no early stop, no polish.

Each function sets a workload up and returns a `Run`, which takes a seed, waits for the answer and
returns the number of points it evaluated, the first population included.
"""

import importlib.util
from collections.abc import Callable

import numpy as np

from harness.workload import CR, HIGH, LOW, F, Workload, rosenbrock

Run = Callable[[int], int]

JAXDE_ALGORITHMS = ("Auto", "DE", "JDE", "SaDE", "JADE", "SHADE", "LSHADE", "JSO", "LSRTDE")


def is_installed(peer: str, say: Callable[[str], None] = print) -> bool:
    """One that is missing is named."""
    if (found := importlib.util.find_spec(peer)) is None:
        say(f"{peer} is not installed, and is skipped.")
    return found is not None


def minimize_arguments(workload: Workload) -> dict:
    """The workload as the arguments of `jaxde.minimize`."""
    import jaxde

    return {
        "fun": rosenbrock,
        "space": jaxde.Real(LOW, HIGH, shape=workload.dimension),
        "algorithm": jaxde.DE("rand/1/bin", population_size=workload.members, F=F, CR=CR),
        "max_generations": workload.generations,
        "trials": workload.trials if workload.trials > 1 else None,
    }


def prepare_minimize(arguments: dict, entry: Callable | None = None) -> Run:
    """Call `minimize` as a user does, outside `jit`, so that its fixed costs are timed too."""
    import jax

    import jaxde

    def run(seed):
        result = jax.block_until_ready((entry or jaxde.minimize)(**arguments, key=seed))
        return _total(result.nfev)

    return run


def program_bytes(entry: Callable, arguments: dict) -> int:
    """What XLA sets aside for the whole run under `jit`."""
    import jax

    program = jax.jit(lambda key: entry(**arguments, key=key))
    memory = program.lower(jax.random.key(0)).compile().memory_analysis()
    kept = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return kept + memory.temp_size_in_bytes


def prepare_jaxde(workload: Workload) -> Run:
    return prepare_minimize(minimize_arguments(workload))


def prepare_evosax(workload: Workload) -> Run:
    return _compile_trials(evosax_trial(workload), workload.trials)


def evosax_trial(workload: Workload) -> Callable:
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import DifferentialEvolution

    algorithm = DifferentialEvolution(workload.members, jnp.zeros(workload.dimension))
    # Its default, elitism, makes the base vector the best member.
    params = algorithm.default_params.replace(
        elitism=False, differential_weight=F, crossover_rate=CR
    )
    evaluate = jax.vmap(rosenbrock)

    def generation(state, key):
        candidates, state = algorithm.ask(key, state, params)
        candidates = jnp.clip(candidates, LOW, HIGH)  # evosax leaves bounds to its user.
        # `tell` draws nothing, so a key of its own would only cost time.
        state, _ = algorithm.tell(key, candidates, evaluate(candidates), state, params)
        return state, None

    def trial(key):
        keys = jax.random.split(key, workload.generations + 1)
        shape = workload.members, workload.dimension
        population = jax.random.uniform(keys[0], shape, minval=LOW, maxval=HIGH)
        state = algorithm.init(keys[0], population, evaluate(population), params)
        state, _ = jax.lax.scan(generation, state, keys[1:])
        evaluations = (state.generation_counter + 1) * workload.members
        return state.best_solution, state.best_fitness, evaluations

    return trial


def prepare_mutax(workload: Workload) -> Run:
    import mutax

    def trial(key):
        result = mutax.differential_evolution(
            rosenbrock,
            np.tile([LOW, HIGH], (workload.dimension, 1)),
            key=key,
            **_scipy_style_settings(workload),
        )
        return result.x, result.fun, result.nfev

    return _compile_trials(trial, workload.trials)


def prepare_scipy(workload: Workload) -> Run:
    from scipy.optimize import differential_evolution

    def run(seed):
        rng = np.random.default_rng(seed)
        evaluations = 0

        # When vectorized, SciPy's own `nfev` counts calls and not points.
        def counted(columns):
            nonlocal evaluations
            evaluations += columns.shape[1]
            return rosenbrock(columns)

        for _ in range(workload.trials):
            differential_evolution(
                counted,
                [(LOW, HIGH)] * workload.dimension,
                rng=rng,
                init="random",
                vectorized=True,
                **_scipy_style_settings(workload),
            )
        return evaluations

    return run


def prepare_pygmo(workload: Workload) -> Run:
    import pygmo

    rand_1_bin = 7
    problem = pygmo.problem(pygmo.rosenbrock(workload.dimension))

    def run(seed):
        rng = np.random.default_rng(seed)
        evaluations = 0
        for population_seed, search_seed in rng.integers(2**31, size=(workload.trials, 2)).tolist():
            de = pygmo.de(
                workload.generations, F, CR, variant=rand_1_bin, ftol=0, xtol=0, seed=search_seed
            )
            population = pygmo.population(problem, workload.members, seed=population_seed)
            evaluations += pygmo.algorithm(de).evolve(population).problem.get_fevals()
        return evaluations

    return run


def _scipy_style_settings(workload: Workload) -> dict:
    multiplier, remainder = divmod(workload.members, workload.dimension)
    if remainder:
        raise ValueError(f"SciPy and mutax need members to be a multiple of D; got {workload}.")
    return {
        "strategy": "rand1bin",
        "popsize": multiplier,
        "maxiter": workload.generations,
        "mutation": F,
        "recombination": CR,
        "updating": "deferred",
        "polish": False,
        # Even a population that has collapsed to a point is not within a negative tolerance.
        "tol": 0,
        "atol": -1,
    }


def _compile_trials(trial: Callable, trials: int) -> Run:
    """One program for all trials. Each returns its answer too, or XLA could skip the search."""
    import jax

    @jax.jit
    def program(seed):
        key = jax.random.key(seed)
        return jax.vmap(trial)(jax.random.split(key, trials)) if trials > 1 else trial(key)

    def run(seed):
        _, _, evaluations = jax.block_until_ready(program(seed))
        return _total(evaluations)

    return run


def _total(counts) -> int:
    return int(np.asarray(counts).sum(dtype=np.int64))


JAX_LIBRARIES = {"jaxde": prepare_jaxde, "evosax": prepare_evosax, "mutax": prepare_mutax}
FLOAT64_LIBRARIES = {"scipy": prepare_scipy, "pygmo": prepare_pygmo}
LIBRARIES = JAX_LIBRARIES | FLOAT64_LIBRARIES
