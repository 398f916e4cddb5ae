"""The progress bar, in a terminal or a notebook."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from jaxde.run.driver.programs import Pulse
from jaxde.run.loop import Plan


@contextlib.contextmanager
def progress_bar(plan: Plan, wanted: bool) -> Iterator[Callable[[Pulse], None]]:
    """A function that shows how far the trials have come. At first the bar says "compiling"."""
    if not wanted:
        yield lambda pulse: None
        return
    by_generations = plan.budget.generations is not None
    total = plan.budget.generations if by_generations else plan.budget.evaluations
    unit = " generations" if by_generations else " evaluations"
    total = None if plan.budget.is_endless else total
    with _bars()(desc="compiling", total=total, unit=unit, leave=False) as bar:

        def show(pulse: Pulse) -> None:
            if bar.desc:  # the rate leaves out the compilation
                bar.set_description_str("", refresh=False)
                bar.reset()
                bar.leave = True
            running, generation, nfev = np.asarray(pulse.counts).tolist()
            notes = {} if plan.objective.vector else {"best": f"{float(pulse.best):.6g}"}
            if plan.trials is not None:
                notes["finished"] = f"{plan.trials - running}/{plan.trials}"
            bar.set_postfix(notes, refresh=False)
            bar.update((generation - 1 if by_generations else nfev) - bar.n)

        yield show


@contextlib.contextmanager
def saying(words: str, wanted: bool) -> Iterator[None]:
    """A line that stays for as long as a step without a bar takes."""
    with contextlib.ExitStack() as stack:
        if wanted:
            stack.enter_context(_bars()(desc=words, bar_format="{desc}", leave=False))
        yield


def _bars() -> type:
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm
