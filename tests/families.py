"""Every family of algorithm, small. Released commits run this table too, so only add to it."""

import jax
import jax.numpy as jnp

import jaxde
from jaxde import DE, stop
from jaxde import operators as op

SPACE = {"point": jaxde.Real(-5, 5, shape=2), "steps": jaxde.Integer(0, 9)}
EVERY_VARIABLE = SPACE | {
    "rate": jaxde.Real(1e-3, 1, log=True),
    "size": jaxde.Choice([1.0, 2.0, 4.0]),
    "bits": jaxde.Binary(2),
    "order": jaxde.Permutation(3),
}
SMALL = {"population_size": 8}


def bowl(p):
    return jnp.sum((p["point"] - 1) ** 2) + p["steps"].astype(float)


def fenced(p):
    x, y = p["point"]
    return jaxde.Outcome(bowl(p), inequality=x - 0.5, equality=x + y - 1, aux={"sum": x + y})


def two_bowls(p):
    return jnp.stack([bowl(p), jnp.sum((p["point"] + 1) ** 2)])


def shaken(p, key):
    return bowl(p) + 0.01 * jax.random.normal(key)


def drifting(p, generation):
    return bowl(p | {"point": p["point"] - 0.01 * generation.astype(float)})


def with_rule(rule, **parts):
    return {"algorithm": DE(constraints=rule, **SMALL, **parts), "fun": fenced}


# The arguments of `minimize`, or of `pareto` where the objective is `two_bowls`.
CALLS = {
    "de": {"algorithm": DE("rand/1/bin", population_size=8, F=0.6, CR=0.9)},
    "shade": {"algorithm": jaxde.SHADE(population_size=8, slots=4), "history": True, "trials": 2},
    "auto": {"algorithm": jaxde.Auto(population_size=6)},
    "default": {"algorithm": jaxde.Auto(), "fun": fenced, "stop": stop.Converged()},
    "jade": {"algorithm": jaxde.JADE(**SMALL), "space": EVERY_VARIABLE},
    "jde": {"algorithm": jaxde.JDE(**SMALL), "stop": stop.Stalled(99) | stop.Centered(0.0, 99)},
    "sade": {"algorithm": jaxde.SaDE(period=3, **SMALL)},
    "lshade": {"algorithm": jaxde.LSHADE(), "history": True},
    "jso": {"algorithm": jaxde.JSO()},
    "lsrtde": {"algorithm": jaxde.LSRTDE(**SMALL)},
    "pso": {"algorithm": jaxde.PSO(control=op.SwarmFactorial(), **SMALL), "history": True},
    "random": {"algorithm": jaxde.RandomSearch(8, op.sobol), "history": True},
    "grid": {"algorithm": jaxde.GridSearch(8), "max_evaluations": 512},
    "sequential": {"algorithm": DE("best/2/exp", updating=op.Sequential(), **SMALL)},
    "restarts": {"algorithm": jaxde.Restarts(DE(**SMALL), stop.Improvement(0.5, 2))},
    "islands": {"algorithm": jaxde.Islands(jaxde.Restarts(jaxde.JDE(**SMALL)), 2, every=2)},
    "alternating": {"algorithm": jaxde.Alternating(DE(**SMALL), jaxde.PSO(**SMALL))},
    "repeated": {"algorithm": jaxde.Repeated(DE(**SMALL), 2), "fun": jaxde.noisy(shaken)},
    "averaged": {
        "algorithm": jaxde.TimeAveraged(jaxde.Reevaluated(DE(**SMALL)), share=0.9),
        "fun": jaxde.noisy(shaken),
    },
    "staggered": {
        "algorithm": jaxde.Staggered(DE(**SMALL), 2, every=8),
        "fun": jaxde.dynamic(drifting),
    },
    "dynde": {"algorithm": jaxde.DynDE(populations=2), "fun": jaxde.dynamic(drifting)},
    "autopareto": {"algorithm": jaxde.AutoPareto(archive=6, **SMALL), "fun": two_bowls},
    "gde3": {"algorithm": jaxde.GDE3(**SMALL), "fun": two_bowls, "history": True},
    "vede": {"algorithm": jaxde.VEDE(archive=6, **SMALL), "fun": two_bowls},
    "mopso": {
        "algorithm": jaxde.MOPSO(archive=6, **SMALL),
        "fun": two_bowls,
        "stop": stop.FrontStalled(99) & stop.FrontCrowding(0.0, 4),
    },
    "epsilon": with_rule(op.EpsilonLevel(), control=op.Factorial(), start=op.latin_hypercube),
    "band": with_rule(op.AdaptiveTolerance(), repair=op.NewtonRepair(fenced), control=op.Evolved()),
    "lagrangian": with_rule(op.AugmentedLagrangian(), repair=op.Acceleration(fenced)),
    "centering": with_rule(op.DesignCentering(), start=op.Gaussian(), repair=op.Resample()),
    "hybrid": {
        "algorithm": DE(
            mutation=op.Either(op.Trigonometric(), op.either_or()),
            crossover=op.Shuffled(),
            repair=op.Surrogate(bounds=op.bounce_back),
            selection=op.Tournament(),
            control=op.Auxiliary(every=2),
            resize=op.Energetic(6),
            population_size=12,
        )
    },
}
# Those that no release has yet stored a checkpoint of.
UNRELEASED = {"maes": {"algorithm": jaxde.MAES(8, step_size=0.2)}} if hasattr(jaxde, "MAES") else {}


def run(name, generations, **options):
    call = {"fun": bowl, "space": SPACE, "max_generations": generations} | CALLS[name] | options
    solver = jaxde.pareto if call["fun"] is two_bowls else jaxde.minimize
    return solver(call.pop("fun"), call.pop("space"), **call)
