"""`checkpoint=`: a file that follows a run, and from which the same call goes on."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.run import devices, origins
from jaxde.run.loop import Plan, Trial
from jaxde.run.storage import files
from jaxde.run.storage.fitting import described, difference, poured
from jaxde.run.storage.trees import named_leaves

_LEAST_SECONDS = 1.0
_PATIENCE = 100  # times as long as the last saving took, so that saving costs 1% of the time


class Checkpoint:
    """The file of one call of `minimize`.

    Attributes:
        saved: The trees that it held at the start, or None if there was no file.
    """

    def __init__(self, path: Path, plan: Plan, key: Array, args: tuple) -> None:
        self._path, self._next = path, 0.0
        self._subject = f"the checkpoint {path}"
        self._call = described(plan.algorithm, "algorithm") | described(key, "key")
        self._call |= described(plan.history, "history")
        for name, leaf in named_leaves(args, "args").items():
            if isinstance(leaf, int | float | np.generic | np.ndarray | Array):
                self._call |= described(leaf, name)
        self._stop = described(plan.stop, "stop")

        devices.greatest(plan.mesh, 0)  # the first process may still be saving an earlier call
        held: tuple[Any, Any] = files.read(path) if path.exists() else (None, None)
        self.saved, self._run = held
        asks = -1 if self.saved is None else int(np.max(self.saved["state"].asks))
        most, least = devices.greatest(plan.mesh, asks, -asks)
        if most != -least:
            raise ValueError(
                f"{self._subject} is not the same file for all processes. Put it on a file system "
                "that they share."
            )

    def resumed(self, plan: Plan, like: Trial) -> tuple[Plan, origins.Sequel]:
        """The saved run, if it is that of this call. `like` has the shapes of one new trial."""
        assert self.saved is not None
        remedy = "To go on from it all the same, pass state=jaxde.load(path) and a new checkpoint."
        if self._run is None:
            raise ValueError(f"{self._subject} holds a state from jaxde.save, not a run. {remedy}")
        if (cause := difference(self._run["call"], self._call)) is not None:
            what = "algorithm" if cause.startswith("algorithm") else "call"
            raise ValueError(f"{self._subject} is from another {what}: {cause}. {remedy}")
        sequel = origins.sequel(self._subject, plan, self.saved["state"], like)

        if self._run["budget"] == _budget(plan):
            plan = plan.replace(generations=self._run["generations"])
        else:
            plan = origins.with_room(plan, sequel.state)
        trials = sequel.state.asks.shape
        try:
            if difference(self._run["stop"], self._stop) is None:
                watch = poured("watch", self.saved["watch"], like.watch, trials)
                sequel = sequel.replace(status=self.saved["status"], watch=watch)
            if plan.history is not None:
                rows = plan.history.rows(plan.generations)
                log = jax.tree.map(lambda a: _fit(a, len(trials), rows), self.saved["history"])
                blank = jax.tree.map(lambda a: a.update(shape=(rows, *a.shape[1:])), like.log)
                sequel = sequel.replace(log=poured("history", log, blank, trials))
        except ValueError as error:
            raise ValueError(f"{self._subject} is from another call: {error}. {remedy}") from None
        return plan, sequel

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, plan: Plan, trial: Trial) -> None:
        """All processes take part, and the first one writes."""
        began = time.monotonic()
        trial = devices.fetched(plan.mesh, trial)
        if plan.trials is not None:
            trial = jax.tree.map(lambda a: a[: plan.trials], trial)
        log = trial.log
        if plan.history is not None:
            rows = (np.max(trial.state.generation) - 1) // plan.history.every + 1
            log = jax.tree.map(lambda a: _fit(a, trial.status.ndim, rows), log)
        trees = {"state": trial.state, "status": trial.status, "watch": trial.watch, "history": log}
        run = {"call": self._call, "stop": self._stop, "budget": _budget(plan)}
        if devices.is_first(plan.mesh):
            files.write(self._path, trees, run | {"generations": plan.generations})
        now = time.monotonic()
        self._next = now + max(_LEAST_SECONDS, _PATIENCE * (now - began))


def _budget(plan: Plan) -> list[Any]:
    return [plan.budget.evaluations, plan.budget.generations]


def _fit(array: np.ndarray, axis: int, rows: int) -> np.ndarray:
    """Cut to so many rows, or filled up with zeros."""
    kept = array[(slice(None),) * axis + (slice(rows),)]
    widths = [(0, rows - length if k == axis else 0) for k, length in enumerate(kept.shape)]
    return kept if kept.shape[axis] == rows else np.pad(kept, widths)
