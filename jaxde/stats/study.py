"""`compare`: every algorithm on every problem, and on a whole suite with one compilation."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._algorithms import adaptive
from jaxde._algorithms.auto.recipe import Default
from jaxde._algorithms.de import DE
from jaxde._base import checks, devices, placement
from jaxde._base.draws import as_key
from jaxde._base.precision import Mode, wants_x64
from jaxde._base.types import Int, Key, PyTree, Scalar, UserFunction
from jaxde._core import Algorithm, Outlook
from jaxde._core.history import Milestones
from jaxde._core.result import Result
from jaxde._objective.wrappers import batched, pad_rows
from jaxde._run.minimize import minimize
from jaxde._run.options import TrialKey
from jaxde._run.progress import bar_type
from jaxde._space.layout import read_space
from jaxde._storage import identity
from jaxde.operators import LinearShrinking
from jaxde.problems import Problem, suites
from jaxde.problems.suites import SuiteFunction
from jaxde.stats import cells
from jaxde.stats.comparison import Comparison, Problems, by_name
from jaxde.stats.groups import Job, run_in_groups
from jaxde.stats.performance import MILESTONES, Name

_RECIPES = "JDE", "SaDE", "JADE", "SHADE", "LSHADE", "JSO", "LSRTDE"
# With any of these the trials of a suite need `minimize` itself, a problem at a time.
_NOT_UNDER_JIT = "max_seconds", "callback", "mesh", "state", "args"
# On a CPU a larger group gains little, and waits longer for its slowest trial.
_GROUP_TRIALS, _GROUP_COORDINATES = 16, 2**15

_Batch = dict[Name, Problem]  # of one suite and dimension
_Finished = Iterator[tuple[Name, Result]]


def compare(
    algorithms: Algorithm | Mapping[Name, Algorithm],
    problems: Problems,
    *,
    trials: int = 25,
    alpha: float = 0.05,
    key: Key = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    **options: PyTree,
) -> Comparison:
    """Run a benchmark study: every algorithm on every problem, each tested against the first.

    On the suites `bbob`, `cec2017` and `cec2022`, an algorithm is compiled once for all functions
    and instances of a dimension, unless there is a `max_seconds`, a `callback` or a `mesh`. Those
    results keep no population. See docs/how-to/compare-algorithms.md.

    Args:
        algorithms: A dict of algorithms by name, the baseline first; or a single algorithm.
        problems: One or more `Problem` objects. Pass a dict to give them other names.
        trials: The number of independent trials of each algorithm on each problem or instance.
        alpha: The significance level for the whole table (the family-wise error rate).
        key: The random seed. All algorithms get the same one.
        progress: Whether to show a progress bar.
        checkpoint: A folder that gets a file for each cell: an algorithm on a problem. A later
            call takes up the cells that are there for the same settings, and runs the others.
        **options: Arguments of `jaxde.minimize`, such as `max_evaluations`, which here may be a
            function of the dimension. Trials stop at each problem's own target. With `target=None`
            only the final costs are compared. Where the optimum is known, the default `history`
            has a row for each "milestone", a cost of `10**(k / 5)` above the optimum, from 1e10 to
            1e-8. It has "best" and "nfev" when that was reached, or else at the end.

    Returns:
        A `Comparison`. An exception that ends the study, Ctrl-C included, has the finished cells
        as its attribute `results`.
    """
    algorithms, named = _with_names(algorithms), by_name(problems)
    trials, alpha = checks.integer("trials", trials), checks.number("alpha", alpha, 0, 1)
    _check_options(options, named.values(), checkpoint is not None)
    folder = None if checkpoint is None else cells.make_folder("checkpoint", checkpoint)
    study = _Study(trials, as_key(key), folder, options)
    results: dict[Name, dict[Name, Result]] = {label: {} for label in named}
    total = len(named) * len(algorithms)
    try:
        with bar_type()(total=total, unit=" cells", leave=False, disable=not progress) as bar:
            for name, algorithm in algorithms.items():
                bar.set_description_str(checks.printable(str(name), allowed=""))
                for label, result in study.run(algorithm, named):
                    results[label][name] = result
                    bar.update()
    except BaseException as error:
        if any(results.values()):
            with contextlib.suppress(AttributeError):  # an exception may be frozen
                error.results = results  # type: ignore[attr-defined]
                error.add_note("The finished cells are in this exception's attribute `results`.")
        raise
    return Comparison(results, alpha=alpha, problems=named)


def _check_options(options: dict[str, PyTree], problems: Iterable[Problem], resumes: bool) -> None:
    if resumes and options.get("max_seconds") is not None:
        raise ValueError(
            "with checkpoint, each call would give every cell max_seconds more. Leave one out."
        )
    optima = {problem.optimum for problem in problems if suites.instance_of(problem)}
    if optima and options.get("dtype") is not None and not wants_x64(options["dtype"]):
        raise ValueError("float32 cannot tell the errors of a suite from 0. Leave dtype out.")
    if len(optima) > 1 and options.get("target") is not None:
        raise ValueError(
            f"target={options['target']!r} is a cost, and the suite's optima differ. For another "
            "precision, pass [dataclasses.replace(p, target=p.optimum + 1e-3) for p in suite]."
        )


def _with_names(algorithms: object) -> Mapping[Name, Algorithm]:
    if isinstance(algorithms, Algorithm):
        return {_name_of(algorithms): algorithms}
    if not isinstance(algorithms, Mapping) or not algorithms:
        raise ValueError(
            'algorithms must be one such as SHADE(), or a dict such as {"classic": DE(), '
            f'"adaptive": SHADE()}}; got {algorithms!r}.'
        )
    for name, algorithm in algorithms.items():
        checks.instance(f"algorithms[{name!r}]", algorithm, Algorithm, "DE()")
    return algorithms


def _name_of(algorithm: Algorithm) -> str:
    """A recipe such as `SHADE` returns a `DE`, so it is known by its parts."""
    for name in _RECIPES if type(algorithm) is DE else ():
        recipe = getattr(adaptive, name)(population_size=cast(DE, algorithm).population_size)
        if len({jax.tree.structure(one) for one in (recipe, algorithm)}) == 1:
            return name
    return "Auto" if isinstance(algorithm, Default) else type(algorithm).__name__


@dataclasses.dataclass
class _Study:
    trials: int
    key: Array
    folder: Path | None
    options: dict[str, PyTree]

    def run(self, algorithm: Algorithm, problems: Mapping[Name, Problem]) -> _Finished:
        batches: dict[str, _Batch] = {}
        is_staged = all(self.options.get(name) is None for name in _NOT_UNDER_JIT)
        for label, problem in problems.items():
            if (instance := suites.instance_of(problem)) and is_staged:
                kind = instance.suite, identity.describe(problem.space, ""), problem.target is None
                batches.setdefault(repr(kind), {})[label] = problem
            else:
                yield label, self._run_alone(algorithm, label, problem)
        for batch in batches.values():
            yield from self._run_batch(algorithm, batch)

    def _run_alone(self, algorithm: Algorithm, label: Name, problem: Problem) -> Result:
        instance = suites.instance_of(problem)
        key = self.key if instance is None else self._key_for(instance.number)
        options = self._options_for(problem.space, problem.optimum, problem.target)
        path = self._path(algorithm, label, problem, is_batched=False)
        options.update(trials=self.trials, checkpoint=path)
        result = minimize(problem.fun, problem.space, key=key, algorithm=algorithm, **options)
        return result if instance is None else _without_search(result)

    def _run_batch(self, algorithm: Algorithm, batch: _Batch) -> _Finished:
        families: dict[object, list[Name]] = {}  # the instances of each function
        for label, problem in batch.items():
            instance = _function(problem).instance
            family = instance.function if instance.is_one_of_many else problem.fun
            families.setdefault(family, []).append(label)
        caller, paths = Mode.present(), {k: self._path(algorithm, k, p) for k, p in batch.items()}
        done = {label for label, path in paths.items() if path is not None and path.exists()}
        for label in done:
            yield label, caller.usable(cells.read(cast(Path, paths[label])))
        if len(done) == len(batch):
            return

        # The program is that of the whole batch, so that a resumed study has the same bits.
        members = [[_function(batch[label]) for label in labels] for labels in families.values()]
        fun, tables = suites.join(members)
        jobs, waiting = [], []
        for number, labels in enumerate(families.values()):
            if places := [place for place, label in enumerate(labels) if label not in done]:
                waiting.append([labels[place] for place in places])
                rows = self._rows(places, [batch[label] for label in waiting[-1]])
                jobs.append(Job((np.int32(number), tables), rows))
        space, dimension = next(iter(batch.values())).space, members[0][0].instance.dimension
        algorithm, fun = _quick_to_compile(algorithm, fun, dimension)
        run = functools.partial(self._run_trial, algorithm, fun, space)
        size = self._group_size(algorithm, dimension, self.trials * max(map(len, members)))

        with contextlib.closing(run_in_groups(run, jobs, size)) as results:
            for labels in waiting:
                with Mode.for_search(True).enter(), devices.use_device(None, ()):
                    result = next(results)
                for place, label in enumerate(labels):
                    own = slice(place * self.trials, (place + 1) * self.trials)
                    cell = jax.tree.map(lambda a: a[own], result)  # noqa: B023
                    if (path := paths[label]) is not None:
                        cells.write(path, cell)
                    yield label, caller.usable(cell)

    def _rows(self, places: list[int], problems: list[Problem]) -> tuple:
        """The arguments of `_run_trial` that differ between the trials of one function."""
        own = [(_function(p).instance.number, p.optimum, p.target) for p in problems]
        columns = jax.tree.map(lambda *column: np.repeat(column, self.trials), *own)
        return (
            np.tile(np.arange(self.trials), len(places)),
            np.repeat(places, self.trials),
            *columns,
        )

    def _run_trial(
        self, algorithm: Algorithm, fun: UserFunction, space: PyTree, *arguments: PyTree
    ) -> Result:
        family, tables, trial, place, instance, optimum, target = arguments
        key: PyTree = TrialKey(self._key_for(instance), trial.astype(np.int32))
        options = self._options_for(space, optimum, target)
        options.update(args=(family, place, tables), group_size=None)
        return _without_search(minimize(fun, space, key=key, algorithm=algorithm, **options))

    def _key_for(self, instance: Int) -> Array:
        """Pooled instances must not share their random numbers."""
        return jnp.where(instance == 1, self.key, jax.random.fold_in(self.key, instance))

    def _options_for(
        self, space: PyTree, optimum: Scalar | None, target: Scalar | None
    ) -> dict[str, PyTree]:
        history = None if optimum is None else Milestones(costs=optimum + MILESTONES)
        options = {"target": target, "history": history} | self.options
        if callable(budget := options.get("max_evaluations")):
            options["max_evaluations"] = budget(read_space(space).dimension)
        return options

    def _group_size(self, algorithm: Algorithm, dimension: int, trials: int) -> int:
        """One that divides so many trials evenly."""
        most = trials
        if self.options.get("group_size") is not None:
            most = checks.integer("group_size", self.options["group_size"])
        elif placement.is_on_cpu():
            width = algorithm.specialize(Outlook(dimension)).sizes(dimension).width
            most = min(max(_GROUP_COORDINATES // (width * dimension), 1), _GROUP_TRIALS)
        return math.ceil(trials / math.ceil(trials / most))

    def _path(
        self, algorithm: Algorithm, label: Name, problem: Problem, is_batched: bool = True
    ) -> Path | None:
        """Of a cell. Its name follows from all that decides the runs."""
        if self.folder is None:
            return None
        options = self._options_for(problem.space, problem.optimum, problem.target)
        ignored = "callback", "mesh", "group_size"
        settings = {name: value for name, value in options.items() if name not in ignored}
        settings |= {"algorithm": algorithm, "key": self.key, "trials": self.trials}
        if is_batched:  # otherwise `minimize` checks the objective
            fun = _function(problem)
            settings |= {"fun": (fun.instance.name, fun.constants), "space": problem.space}
        return cells.path_for(self.folder, label, settings)


def _function(problem: Problem) -> SuiteFunction:
    return cast(SuiteFunction, problem.fun)


def _without_search(result: Result) -> Result:
    """The populations of a whole suite can take many gigabytes."""
    return result.replace(population=None, state=result.state.replace(search=None))


class _Halving(LinearShrinking):
    """In four stages, all whole multiples of the last but for the first."""

    def stages(self, rows: int, dimension: int) -> tuple[int, ...]:
        least = max(math.ceil(rows / 8), self.least(rows, dimension))
        return rows, *(least * times for times in (4, 2, 1) if least * times < rows)


def _quick_to_compile(
    algorithm: Algorithm, fun: Callable[..., Array], dimension: int
) -> tuple[Algorithm, UserFunction]:
    """A population that shrinks is compiled for several sizes, and the whole suite with each.

    So it gets fewer of them, and on a CPU all evaluate pieces of one size, which share their code.
    """
    if not isinstance(algorithm, DE) or type(algorithm.resize) is not LinearShrinking:
        return algorithm, fun
    algorithm = algorithm.replace(resize=_Halving(algorithm.resize.final))
    if len(stages := algorithm.sizes(dimension).stages) == 1 or not placement.is_on_cpu():
        return algorithm, fun
    piece, evaluate = stages[-1], jax.jit(jax.vmap(fun, (0, None, None, None)))

    def in_pieces(x: Array, *args: PyTree) -> Array:
        pieces = pad_rows(x, len(x) + -len(x) % piece).reshape(-1, piece, dimension)
        return jax.lax.map(lambda x: evaluate(x, *args), pieces).ravel()[: len(x)]

    return algorithm, batched(in_pieces)
