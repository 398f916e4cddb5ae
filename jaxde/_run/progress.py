"""How far a run has come, and the bar that shows it."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from jax import Array

from jaxde._base.pytree import Record
from jaxde._core.loop import Plan


class Progress(Record):
    """What the host needs between two segments, the same in every process.

    Attributes:
        counts: The trials that are running, and the most generations and evaluations of any.
        best: The least feasible cost.
    """

    counts: Array
    best: Array


@contextlib.contextmanager
def progress_bar(plan: Plan, wanted: bool) -> Iterator[Callable[[Progress], None]]:
    """A function that shows how far the trials have come. At first the bar says "compiling"."""
    if not wanted:
        yield lambda progress: None
        return
    by_generations = plan.budget.generations is not None
    total = plan.budget.generations if by_generations else plan.budget.evaluations
    unit = " generations" if by_generations else " evaluations"
    total = None if plan.budget.is_endless else total
    with bar_type()(desc="compiling", total=total, unit=unit, leave=False) as bar:

        def show(progress: Progress) -> None:
            if bar.desc:  # the rate leaves out the compilation
                bar.set_description_str("", refresh=False)
                bar.reset()
                bar.leave = True
            running, generation, nfev = np.asarray(progress.counts).tolist()
            notes = {} if plan.objective.vector else {"best": f"{float(progress.best):.6g}"}
            if plan.trials is not None:
                notes["finished"] = f"{plan.trials - running}/{plan.trials}"
            bar.set_postfix(notes, refresh=False)
            bar.update((generation - 1 if by_generations else nfev) - bar.n)

        yield show


@contextlib.contextmanager
def show_status(words: str, wanted: bool) -> Iterator[None]:
    """A line that stays for as long as a step without a bar takes."""
    with contextlib.ExitStack() as stack:
        if wanted:
            stack.enter_context(bar_type()(desc=words, bar_format="{desc}", leave=False))
        yield


def bar_type() -> type:
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm
