"""The hybrids, islands and polish against plain DE on shifted functions, in evaluations."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from harness.markdown import print_header, print_row
from scipy import optimize

import jaxde
from jaxde import operators, problems
from jaxde._base import compat

DIMENSION, BUDGET, TARGET, DESCENT = 10, 200_000, 1e-6, 500
NAMES = "ridge", "rosenbrock", "ackley", "rastrigin"
plain = functools.partial(jaxde.DE, population_size=60)


def one_of(suite):
    """One objective for a list of problems, so that each method is compiled once."""
    return lambda x, number: jax.lax.switch(number, [problem.fun for problem in suite], x)


SUITE = [problems.shifted(getattr(problems, name)(DIMENSION)) for name in NAMES]
FUN = one_of(SUITE)


def solve(number, algorithm, **options):
    options = {"max_evaluations": BUDGET, "target": TARGET} | options
    return jaxde.minimize(FUN, SUITE[number].space, args=(number,), algorithm=algorithm, **options)


def by(algorithm):
    """A method: from a problem's number and the trials to costs, evaluations and gradients."""

    def method(number, trials):
        runs = solve(number, algorithm, trials=trials)
        return runs.fun, runs.nfev, runs.njev

    return method


def accelerated(wrap):
    def method(number, trials):
        repair = wrap(operators.Acceleration(FUN, args=(number,)))
        runs = solve(number, plain(repair=repair), trials=trials)
        return runs.fun, runs.nfev, runs.njev

    return method


def descent_then_de(number, trials):
    polish = jaxde.Polish(max_evaluations=DESCENT)
    rows = []
    for key in range(trials):
        options = {"key": key, "max_evaluations": 1 + DESCENT, "polish": polish}
        first = last = solve(number, jaxde.RandomSearch(1), **options)
        evaluations = descended = int(first.nfev)
        if not first.success:
            near = plain(start=operators.Gaussian(first.x, 0.01))
            last = solve(number, near, key=key, x0=first.x, max_evaluations=BUDGET - descended)
            evaluations += int(last.nfev)
        rows.append((last.fun, evaluations, first.njev))
    return np.transpose(rows)


def past_partner(draws, pool, contest):
    """The survey's selection for `rank_based`: a crossed point has to beat its partner."""
    partners = pool.merit.order()[jnp.abs(pool.merit.ranks() - 1)]
    beats = contest.merit.cost < pool.merit.cost[partners]
    accepted = contest.improved & (beats | (pool.context.generation % 2 == 0))
    return pool.replacing(accepted, contest.candidates)


def hybrids():
    swarm = jaxde.PSO(population_size=60)
    half_difference = plain("best/1/bin", F=0.5, selection=operators.OneToOne(ties=False))
    ranked = plain("rand/1/none", mutation=operators.rank_based)
    return {
        "DE": by(plain()),
        "Barycenter": by(plain(repair=operators.Barycenter())),
        "Surrogate": by(plain(repair=operators.Surrogate())),
        "Acceleration": accelerated(lambda part: part),
        "Respawn round Acceleration": accelerated(lambda part: operators.Respawn(bounds=part)),
        "Descent, then DE": descent_then_de,
        "rank_based": by(ranked),
        "rank_based, against the partner": by(ranked.replace(selection=past_partner)),
        "PSO": by(swarm),
        "PSO and DE in turns": by(jaxde.Alternating(swarm, plain())),
        "PSO and best/1/bin in turns": by(jaxde.Alternating(swarm, half_difference)),
        "Global PSO and best/1/bin in turns": by(
            jaxde.Alternating(jaxde.PSO("global", population_size=60), half_difference)
        ),
        "The DE of Auto, alone": by(jaxde.Auto(repair=operators.midpoint)),
    }


def islands():
    small = plain(population_size=15)
    return {
        "One population of 60": by(plain()),
        "4 islands of 15, no migration": by(jaxde.Islands(small, every=BUDGET)),
        "Ring, every 50": by(jaxde.Islands(small, every=50)),
        "Ring, every 10": by(jaxde.Islands(small, every=10)),
        "Full, every 50": by(jaxde.Islands(small, topology="full")),
        "Diffusion": by(plain(mutation=operators.Differential(indices=operators.Diffusion()))),
    }


def cell(costs, evaluations, gradients):
    costs, evaluations, gradients = np.broadcast_arrays(costs, evaluations, gradients)
    solved = costs <= TARGET
    if solved.mean() < 0.5:
        text = f"cost {np.median(costs):.2g}"
    else:
        extra = f" + {np.median(gradients[solved]):,.0f} g" if gradients.any() else ""
        text = f"{np.median(evaluations[solved]):,.0f}{extra}"
    return f"{text} ({solved.mean():.0%})" if 0 < solved.mean() < 1 else text


def print_methods(methods, trials):
    print_header("Method", *(name.title() for name in NAMES))
    for name, method in methods.items():
        print_row(name, *(cell(*method(number, trials)) for number in range(len(SUITE))))


def print_polish(trials):
    print_header("Median cost after 10,000 evaluations", *(name.title() for name in NAMES))
    for polish in (False, True):
        options = {"max_evaluations": 10_000, "target": None, "trials": trials, "polish": polish}
        costs = [solve(number, plain(), **options).fun for number in range(len(SUITE))]
        print_row(f"polish={polish}", *(f"{np.median(one):.2g}" for one in costs))


def slsqp(problem, starts):
    """The cost, the violation and the evaluations of SciPy's SLSQP, with JAX's derivatives.

    An equality is the two edges of its band, as for the polish, since the known optima lie there.
    """

    def terms(x):
        outcome = problem.fun(x)
        limits = [] if outcome.inequality is None else [jnp.ravel(outcome.inequality)]
        if outcome.equality is not None:
            limits += [sign * jnp.ravel(outcome.equality) - outcome.tolerance for sign in (1, -1)]
        return jnp.concatenate([outcome.cost[None], *limits])

    values, slopes = (
        lambda x, f=f: np.array(f(x)) for f in map(jax.jit, (terms, jax.jacrev(terms)))
    )
    limits = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -slopes(x)[1:]}
    rows = []
    for start in np.array(starts):
        found = optimize.minimize(
            lambda x: values(x)[0],
            start,
            jac=lambda x: slopes(x)[0],
            method="SLSQP",
            bounds=optimize.Bounds(problem.space.low, problem.space.high),
            constraints=limits,
            options={"ftol": 1e-9, "maxiter": 100 * (len(start) + 1)},
        )
        cost, *excess = values(found.x)
        rows.append((cost, np.maximum(excess, 0).sum(), found.nfev))
    return np.transpose(rows)


def print_constrained(trials):
    """CEC 2006 after a short search: the median error, and how many trials reach the target."""

    def errors(problem, costs, violations):
        feasible = np.asarray(violations) == 0
        return np.where(feasible, np.asarray(costs) - problem.optimum, np.inf)

    def cell(errors):
        median = np.quantile(errors, 0.5, method="lower")
        return (
            f"{f'{abs(median):.0e}' if median < np.inf else 'infeasible'} ({sum(errors <= 1e-4)})"
        )

    print_header("Problem", "Search", "Polish", "Evaluations", "SLSQP", "Evaluations")
    totals = np.zeros((2, 4), int)
    for problem in (problems.cec2006(n) for n in range(1, 25) if n not in (20, 22)):
        options = {"algorithm": jaxde.DE(population_size=40), "max_generations": 49}
        before = jaxde.minimize(problem.fun, problem.space, trials=trials, **options)
        after = jaxde.minimize(problem.fun, problem.space, trials=trials, polish=True, **options)
        costs, violations, calls = slsqp(problem, before.x)
        ends = [(before.fun, before.violation), (after.fun, after.violation)]
        ends += [(costs, violations > 1e-6), (costs, violations)]
        each = np.array([errors(problem, *end) for end in ends])
        totals += np.sum([each < np.inf, each <= 1e-4], axis=-1)
        own, peer = (f"{np.median(n):.0f}" for n in (after.nfev - before.nfev, calls))
        print_row(problem.name, cell(each[0]), cell(each[1]), own, cell(each[2]), peer)
    print()
    print_header("Trials", "Search", "Polish", "SLSQP, within 1e-6", "SLSQP, strictly")
    for name, counts in zip(("Feasible", "At the target"), totals, strict=True):
        print_row(name, *counts)


def print_origin(trials):
    """Tables 9.1 and 9.3 of Feoktistov (2006), as printed and with the optimum moved."""
    book = [
        ("Ridge", problems.ridge(20).with_range(-65.536, 65.536), 100),
        ("Rastrigin", problems.rastrigin(20).with_range(-5.12, 5.12), 300),
        ("Ackley", problems.ackley(30).with_range(-32.768, 32.768), 100),
    ]
    repairs = {
        "DE": operators.midpoint,
        "LS-SVM of the book": operators.Surrogate(1.0, centered=False),
        "Surrogate": operators.Surrogate(),
        "Barycenter": operators.Barycenter(),
    }
    print_header("Mean cost", *repairs)
    for name, problem, generations in book:
        fun = one_of([problem, problems.shifted(problem, 0.3 * problem.space.high)])
        for number, place in enumerate(("at the origin", "shifted")):
            options = {"args": (number,), "max_generations": generations, "trials": trials}
            means = []
            for repair in repairs.values():
                algorithm = jaxde.DE("rand/1/none", population_size=100, F=0.5, repair=repair)
                runs = jaxde.minimize(fun, problem.space, algorithm=algorithm, **options)
                means.append(f"{np.mean(runs.fun):.3g}")
            print_row(f"{name}, {place}", *means)


TABLES = {
    "hybrids": lambda trials: print_methods(hybrids(), trials),
    "origin": print_origin,
    "polish": print_polish,
    "constrained": print_constrained,
    "islands": lambda trials: print_methods(islands(), trials),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES, nargs="?", default="hybrids")
    parser.add_argument("--trials", type=int, default=20)
    options = parser.parse_args()
    with compat.enable_x64():
        TABLES[options.table](options.trials)


if __name__ == "__main__":
    main()
