"""What some of the books' smaller methods gain."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde import DE, operators, problems
from jaxde._base import compat

CATALOGS = 20, 20, 20, 14, 12, 6  # 8,064,000 combinations, as in section 7.3 of Price et al.


def n_best() -> None:
    """Six synthetic catalogs: each part has a price, and together they must meet a demand."""
    random = np.random.default_rng(0)
    sizes = [np.sort(random.uniform(0, 1, n)) for n in CATALOGS]
    prices = [size + random.uniform(0, 0.3, len(size)) for size in sizes]

    def cost(picks: jax.Array) -> jax.Array:
        size, price = (
            jnp.stack([jnp.asarray(one)[pick] for one, pick in zip(tables, picks, strict=True)])
            for tables in (sizes, prices)
        )
        return price.sum() + 10 * jnp.sum((size[1:] - size[:-1]) ** 2) + 2 / (0.1 + size.mean())

    def costs_from(first: jax.Array) -> jax.Array:
        rest = jnp.indices(CATALOGS[1:]).reshape(5, -1).T
        return jax.vmap(lambda others: cost(jnp.append(first, others)))(rest)

    tenth = np.partition(jax.lax.map(costs_from, jnp.arange(CATALOGS[0])).ravel(), 9)[9]
    space, ten = jaxde.Integer(0, np.array(CATALOGS) - 1), operators.NBest(10)
    rows = {
        "NBest(10)": {"mutation": ten},
        "toward the best": {"mutation": operators.Differential("target", 1, True, K=0.45)},
        "no pull": {"mutation": operators.Differential("target")},
    }
    for label, parts in rows.items():
        control = () if parts["mutation"] is ten else ten
        algorithm = DE("rand/1/exp", population_size=100, F=0.8, control=control, **parts)
        for budget in 5_000, 10_000, 40_000:
            runs = jaxde.minimize(
                cost, space, algorithm=algorithm, max_evaluations=budget, trials=50
            )
            found = np.sum(np.asarray(ten.points(runs.state).fun) <= tenth + 1e-9, axis=1)
            print(f"{label}, {budget}: {found.mean():.1f} of ten, all in {np.sum(found == 10)}")


def early_rejection() -> None:
    """On g10, count the calls that Lampinen's rule needs, with the constraints in their order."""
    problem = problems.cec2006(10)
    algorithm = DE(population_size=30, F=0.9, CR=0.9, constraints=operators.Lampinen())

    def generation(state: jaxde.State, _: None) -> tuple[jaxde.State, jax.Array]:
        x, state = algorithm.ask(state)
        outcome = jax.vmap(problem.fun)(x)
        worse = outcome.inequality > jnp.maximum(state.search.members.outcome.inequality, 0)
        constraints = jnp.where(worse.any(axis=1), worse.argmax(axis=1) + 1, worse.shape[1])
        counts = jnp.stack([constraints.sum(), (outcome.inequality <= 0).all(axis=1).sum()])
        is_over = (state.violation == 0) & (state.fun <= problem.target)
        return algorithm.tell(state, outcome), jnp.append(counts, len(x)) * ~is_over

    def trial(number: jax.Array) -> jax.Array:
        example = problem.fun(problem.solution)
        state = algorithm.init(0, problem.space, outcome=example, trial=number)
        return jax.lax.scan(generation, state, length=20_000)[1].sum(axis=0)

    worsened, costs, points = jax.vmap(trial)(jnp.arange(25)).mean(axis=0)
    print(f"{points:,.0f} candidates, of which {costs / points:.0%} need a cost")
    print(f"constraints for each, up to the first that is worsened: {worsened / points:.2f}")


def weighted() -> None:
    """Zielinski's DE: the evaluations up to the first feasible point."""
    for number in 5, 10, 16:
        problem = problems.cec2006(number)
        for by in "residual", "weighted":
            rule = operators.FeasibilityFirst(by)
            runs = jaxde.minimize(
                problem.fun,
                problem.space,
                algorithm=DE(population_size=50, F=0.7, CR=0.9, constraints=rule),
                target=1e30,  # any feasible point
                max_evaluations=500_000,
                trials=25,
            )
            print(f"g{number:02}, {by}: {runs.success.sum()} feasible, {np.median(runs.nfev):,.0f}")


def main() -> None:
    tables = {table.__name__: table for table in (n_best, early_rejection, weighted)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    table = tables[parser.parse_args().table]
    with compat.enable_x64():
        table()


if __name__ == "__main__":
    main()
