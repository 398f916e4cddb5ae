"""Runs in the format of COCO's logger (Hansen et al. 2021), as cocopp reads it."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxde.problems.suites import PRECISION, Instance
from jaxde.stats import cells
from jaxde.stats.performance import MILESTONES, Name, Runs, best_so_far

_COLUMNS = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt ({:.12e}) + sum g_i+ | "
    "measured fitness | best measured fitness or single-digit g-values"
)


def write_coco(
    folder: object, results: Mapping[Name, Mapping[Name, Runs]], known: Mapping[Name, Instance]
) -> None:
    if others := [label for label in results if label not in known]:
        raise ValueError(
            f"COCO's format is for the functions of bbob, cec2017 and cec2022, and {others[0]!r} "
            "is none. Compare on a suite alone, and give a Comparison its problems=."
        )
    if len(suites := sorted({known[label].suite for label in results})) > 1:
        raise ValueError(f"COCO's format holds one suite; got {suites}. Compare on each by itself.")
    names = {name: cells.as_file_name(name) for name in next(iter(results.values()))}
    if len({name.casefold() for name in names.values()}) < len(names):
        raise ValueError(f"two of the algorithms {list(names)} would share a folder. Rename one.")

    texts: dict[Path, str] = {}
    ordered = sorted(results, key=lambda label: (known[label].function, known[label].dimension))
    for name, own in names.items():
        for _, labels in itertools.groupby(ordered, lambda label: known[label].family):
            instances = [(known[label], results[label][name]) for label in labels]
            texts |= {Path(own, file): text for file, text in _files(own, instances).items()}
    root = cells.make_folder("folder", folder)
    for file, text in texts.items():
        if (root / file).exists() and (root / file).read_text(encoding="utf-8") != text:
            raise FileExistsError(f"{root / file} has other runs. Move it, or use another folder.")
    for file, text in texts.items():
        (root / file).parent.mkdir(parents=True, exist_ok=True)
        (root / file).write_text(text, encoding="utf-8")


def _files(algorithm: str, instances: list[tuple[Instance, Runs]]) -> dict[str, str]:
    """Those of one function and dimension: the index, and the data by target and by time."""
    first, entries, lines = instances[0][0], [], []
    for instance, runs in instances:
        for nfev, best in best_so_far(runs, algorithm):
            errors = _errors(best, instance.optimum)
            entries.append(f"{instance.number}:{nfev[-1]}|{errors[-1] - PRECISION:.1e}")
            rows = dict(zip(nfev, zip(errors, best, strict=True), strict=True))
            # Readers expect the first evaluation. That it has met no target is the safe guess.
            unknown = max(MILESTONES[1], errors[0])
            rows = {1: (unknown, instance.optimum + unknown)} | rows
            lines.append(_COLUMNS.format(instance.optimum))
            lines += [f"{n} 0 {e:+.16e} {cost:+.9e} {cost:+.9e}" for n, (e, cost) in rows.items()]
    stem = f"bbobexp_f{first.function}_DIM{first.dimension}"
    data, text = f"data_f{first.function}/{stem}", "\n".join(lines) + "\n"
    suite = "suite = 'bbob', " * (first.suite == "bbob")  # cocopp refuses one that it does not know
    index = (
        f"{suite}funcId = {first.function}, DIM = {first.dimension}, Precision = {PRECISION:.3e}, "
        f"algId = '{algorithm}', logger = 'bbob', data_format = 'bbob-new2'\n"
        f"% {first.suite}\n{data}.dat, {', '.join(entries)}\n"
    )
    return {f"{stem}.info": index, f"{data}.dat": text, f"{data}.tdat": text}


def _errors(best: np.ndarray, optimum: float) -> np.ndarray:
    """Rounding must not put one above a target that its cost has met."""
    met = np.where(best[:, None] <= optimum + MILESTONES[None], MILESTONES[None], np.inf)
    return np.clip(best - optimum, 0, met.min(axis=1))
