"""The runs of test_resuming.py, for processes of their own: `resuming.py STEP FOLDER [NAME]`."""

import pathlib
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde._storage import checkpoint

FEW = {"population_size": 8}
SMALL = jaxde.DE(**FEW)


def rippled(x):
    return jnp.sum(x**2 - jnp.cos(7 * x))


def one(algorithm, fun=rippled, run=jaxde.minimize):
    return run, fun, algorithm


def several(algorithm):
    return one(algorithm, lambda x: (rippled(x), rippled(x - 1)), jaxde.pareto)


CASES = {
    "DE": one(SMALL, lambda x: jaxde.Outcome(rippled(x), 1 - x[0], x[1] - x[2], aux={"x": x})),
    "JDE": one(jaxde.JDE(**FEW)),
    "SaDE": one(jaxde.SaDE(period=3, **FEW)),
    "JADE": one(jaxde.JADE(**FEW)),
    "SHADE": one(jaxde.SHADE(slots=3, **FEW)),
    "LSHADE": one(jaxde.LSHADE(**FEW)),
    "JSO": one(jaxde.JSO(**FEW)),
    "LSRTDE": one(jaxde.LSRTDE(**FEW)),
    "Auto": one(jaxde.Auto(**FEW)),
    "PSO": one(jaxde.PSO(population_size=9)),
    "RandomSearch": one(jaxde.RandomSearch(**FEW)),
    "GridSearch": one(jaxde.GridSearch(**FEW)),
    "Restarts": one(jaxde.Restarts(SMALL, jaxde.stop.Spread(5.0))),
    "Islands": one(jaxde.Islands(SMALL, 2, every=3)),
    "Alternating": one(jaxde.Alternating(SMALL, SMALL.replace(CR=0.1), generations=(2, 3))),
    "Repeated": one(jaxde.Repeated(SMALL, 2)),
    "Reevaluated": one(jaxde.Reevaluated(SMALL)),
    "TimeAveraged": one(jaxde.TimeAveraged(SMALL)),
    "Staggered": one(jaxde.Staggered(SMALL, 2, every=4)),
    "DynDE": one(jaxde.DynDE(populations=2)),
    "AutoPareto": several(jaxde.AutoPareto(**FEW)),
    "GDE3": several(jaxde.GDE3(**FEW)),
    "VEDE": several(jaxde.VEDE(**FEW)),
    "MOPSO": several(jaxde.MOPSO(**FEW)),
}


def solve(name, **options):
    run, fun, algorithm = CASES[name]
    space = jaxde.Real(-3, 3, shape=3)
    return run(fun, space, algorithm=algorithm, max_evaluations=600, history=True, **options)


def keep(path, result):
    np.savez(path, *jax.tree.leaves(result))


def main(step, folder, *names):
    for name in names or CASES:
        path = pathlib.Path(folder) / name
        if step == "cut":
            keep(f"{path}-unbroken", solve(name))
            solve(name, checkpoint=path, callback=lambda result: result.nit == 7)
        elif step == "resume":
            seen = []
            keep(f"{path}-resumed", solve(name, checkpoint=path, callback=seen.append))
            print(name, "resumed at", seen[0].nit)
        else:  # to be killed: it saves all the time, and says when it is under way
            checkpoint._LEAST_SECONDS = checkpoint._PATIENCE = 0
            solve(name, checkpoint=path, callback=lambda result: print(result.nit, flush=True))
            time.sleep(600)


if __name__ == "__main__":
    main(*sys.argv[1:])
