"""The progress bar."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from jaxde.run.loop import Plan, Trial, is_endless
from jaxde.run.result import Status


@contextlib.contextmanager
def progress_bar(plan: Plan, wanted: bool) -> Iterator[Callable[[Trial], None]]:
    """A function that shows how far the trials have come, in a terminal or a notebook."""
    if not wanted:
        yield lambda trial: None
        return
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    by_generations = plan.budget.generations is not None
    total = plan.budget.generations if by_generations else plan.budget.evaluations
    unit = " generations" if by_generations else " evaluations"
    with tqdm(total=None if is_endless(plan.budget) else total, unit=unit) as bar:

        def show(trial: Trial) -> None:
            state = trial.state
            feasible = np.asarray(state.violation) == 0
            notes = {"best": f"{np.min(np.asarray(state.fun), where=feasible, initial=np.inf):.6g}"}
            if plan.trials is not None:
                notes["finished"] = f"{np.sum(trial.status != Status.RUNNING)}/{plan.trials}"
            bar.set_postfix(notes, refresh=False)
            bar.update(int(np.max(state.generation - 1 if by_generations else state.nfev)) - bar.n)

        yield show
