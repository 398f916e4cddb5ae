"""The default beside Optuna's default and random search, on examples/tune_classifier.py.

The default plans by its budget, so it runs once for each. The others' first 100 evaluations are
those of their longer run. All evaluate one point at a time.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import optuna
from harness.markdown import print_header, print_row

import jaxde

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from tune_classifier import SPACE, held_out_error, validation_error

BUDGETS = 100, 300


def suggested(trial, name, variable):
    if isinstance(variable, jaxde.Choice):
        return trial.suggest_categorical(name, [option.value for option in variable.options])
    if isinstance(variable, jaxde.Integer):
        return trial.suggest_int(name, int(variable.low), int(variable.high))
    return trial.suggest_float(name, float(variable.low), float(variable.high), log=variable.log)


def by_optuna(sampler):
    study = optuna.create_study(sampler=sampler)
    study.optimize(
        lambda trial: validation_error({n: suggested(trial, n, v) for n, v in SPACE.items()}),
        n_trials=max(BUDGETS),
    )
    bests = (min(study.trials[:budget], key=lambda trial: trial.value) for budget in BUDGETS)
    return [(best.value, best.params) for best in bests]


def by_jaxde(seed):
    fun = jaxde.on_host(validation_error, cache=True)
    results = (jaxde.minimize(fun, SPACE, key=seed, max_evaluations=budget) for budget in BUDGETS)
    return [(result.fun, result.x) for result in results]


METHODS = {
    "jaxde's default": by_jaxde,
    "Optuna's default (TPE)": lambda seed: by_optuna(optuna.samplers.TPESampler(seed=seed)),
    "Random search": lambda seed: by_optuna(optuna.samplers.RandomSampler(seed=seed)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--methods", nargs="+", type=int, default=range(len(METHODS)))
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    print("Errors in percent: mean ± standard error over the seeds\n")
    kinds = "validation", "held out"
    print_header("Method", *(f"{budget}: {kind}" for budget in BUDGETS for kind in kinds))
    for name in (list(METHODS)[place] for place in options.methods):
        runs = map(METHODS[name], range(options.seeds))
        errors = 100 * np.array([[(cost, held_out_error(x)) for cost, x in run] for run in runs])
        means, spreads = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
        print_row(name, *map("{:.2f} ± {:.2f}".format, means.ravel(), spreads.ravel()))


if __name__ == "__main__":
    main()
