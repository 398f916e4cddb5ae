"""The hybrids, islands and polish against plain DE on shifted functions, in evaluations."""

import argparse
import functools

import jax
import numpy as np
from harness.markdown import print_header, print_row

import jaxde
from jaxde import operators, problems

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
        return runs.fun, runs.nfev, 0

    return method


def accelerated(wrap):
    def method(number, trials):
        repair = wrap(operators.Acceleration(FUN, args=(number,)))
        runs = solve(number, plain(repair=repair), trials=trials)
        return runs.fun, runs.nfev, runs.state.search.memory[-1].gradients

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
        rows.append((last.fun, evaluations, descended - 1))
    return np.transpose(rows)


def hybrids():
    swarm = jaxde.PSO(population_size=60)
    half_difference = plain("best/1/bin", F=0.5)
    return {
        "DE": by(plain()),
        "Barycenter": by(plain(repair=operators.Barycenter())),
        "Surrogate": by(plain(repair=operators.Surrogate())),
        "Acceleration": accelerated(lambda part: part),
        "Respawn round Acceleration": accelerated(lambda part: operators.Respawn(bounds=part)),
        "Descent, then DE": descent_then_de,
        "rank_based": by(plain("rand/1/none", mutation=operators.rank_based)),
        "PSO": by(swarm),
        "PSO and DE in turns": by(jaxde.Alternating(swarm, plain())),
        "PSO and best/1/bin in turns": by(jaxde.Alternating(swarm, half_difference)),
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
    "islands": lambda trials: print_methods(islands(), trials),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES, nargs="?", default="hybrids")
    parser.add_argument("--trials", type=int, default=20)
    options = parser.parse_args()
    with jax.enable_x64():
        TABLES[options.table](options.trials)


if __name__ == "__main__":
    main()
