"""The progress bar."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from jaxde.run.driver.programs import Pulse
from jaxde.run.loop import Plan


@contextlib.contextmanager
def progress_bar(plan: Plan, wanted: bool) -> Iterator[Callable[[Pulse], None]]:
    """A function that shows how far the trials have come, in a terminal or a notebook."""
    if not wanted:
        yield lambda pulse: None
        return
    with warnings.catch_warnings():
        # A notebook without widgets gets the text bar, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    by_generations = plan.budget.generations is not None
    total = plan.budget.generations if by_generations else plan.budget.evaluations
    unit = " generations" if by_generations else " evaluations"
    with tqdm(total=None if plan.budget.is_endless else total, unit=unit) as bar:

        def show(pulse: Pulse) -> None:
            running, generation, nfev = np.asarray(pulse.counts).tolist()
            notes = {} if plan.objective.vector else {"best": f"{float(pulse.best):.6g}"}
            if plan.trials is not None:
                notes["finished"] = f"{plan.trials - running}/{plan.trials}"
            bar.set_postfix(notes, refresh=False)
            bar.update((generation - 1 if by_generations else nfev) - bar.n)

        yield show
