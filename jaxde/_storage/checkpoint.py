"""`checkpoint=`: a file that follows a run."""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from jaxde._base import checks, devices, pytree
from jaxde._core import State
from jaxde._core.loop import Carry, Plan
from jaxde._host.calls import Calls
from jaxde._objective.wrappers import Objective
from jaxde._space.layout import ungroup_variables
from jaxde._storage import files, identity, journal, migrate, origins, recheck

_LEAST_SECONDS = 1.0
_PATIENCE = 100  # times as long as a saving takes, so that saving costs 1% of the time
_ANEW = "For a warm start from its members pass x0=jaxde.load(path), with a new checkpoint."
_REMEDY = f"{_ANEW} With the same objective, state=jaxde.load(path) resumes it all the same."


@contextlib.contextmanager
def claim(path: Path | None, mesh: Mesh | None) -> Iterator[None]:
    """For one run alone. Of the processes of a mesh, the first holds it for all."""
    with contextlib.ExitStack() as stack:
        if path is not None:
            with devices.fail_together(mesh, "claiming the checkpoint"):
                if not devices.is_shared(mesh) or jax.process_index() == 0:
                    stack.enter_context(files.claim(path))
        yield


def read_saved(path: Path, mesh: Mesh | None) -> files.Saved | None:
    """The file, if there is one. All processes of the mesh take part."""
    saved = files.read(path) if path.exists() else None
    asks = -1 if saved is None else int(np.max(saved.state.asks))
    most, least = devices.max_over_processes(mesh, asks, -asks)
    if most != -least:
        raise ValueError(
            f"the checkpoint {path} is not the same file for all processes. Put it on a file "
            "system that they share."
        )
    return saved


class Checkpoint:
    """The file of one call of `minimize`. `fun` and `args` are as the user gave them."""

    def __init__(
        self, path: Path, mesh: Mesh | None, plan: Plan, fun: Objective, args: tuple, key: jax.Array
    ) -> None:
        self._path, self._mesh, self._fun, self._args = path, mesh, fun, args
        self._subject, self.journal = f"the checkpoint {path}", journal.Journal(path)
        self._run: dict = {
            "call": identity.describe_call(plan, key, args),
            "stop": identity.describe(plan.stop, "stop"),
            "objective": identity.describe_objective(plan, args),
            "budget": [plan.budget.evaluations, plan.budget.generations],
        }
        self._next = self._took = 0.0
        self._samples: dict[str, np.ndarray] | None = None
        self.kept: list[float] = []  # the costs of the calls that earlier runs have made
        self._unchecked = 0  # calls in a journal that no checkpoint vouches for
        self.is_proven = False  # whether the trace shows that the objective is the same

    def resume(
        self, saved: files.Saved, plan: Plan, like: Carry, calls: Calls | None, matmul: str | None
    ) -> tuple[Plan, origins.Resumption]:
        """The saved run, if it is that of this call. `like` has the shapes of one new trial."""
        state, trees, run = saved
        if run is None:
            raise ValueError(f"{self._subject} holds a state from jaxde.save, not a run. {_REMEDY}")
        as_there = migrate.retrace(run, plan, self._fun, self._args, matmul)
        run = migrate.complete_run(run, self._run, self._args)
        if (cause := identity.difference(run["call"], self._run["call"])) is not None:
            raise self._refusal("algorithm" if cause.startswith("algorithm") else "call", cause)
        origin = origins.resume(self._subject, plan, state, like)

        self._samples, here = trees.get("samples"), self._run["objective"]
        here = here if as_there is plan else identity.describe_objective(as_there, self._args)
        cause, is_same = identity.compare_objectives(run["objective"], here)
        is_proven = is_same and recheck.is_pure(plan.objective)
        is_other, is_open = devices.max_over_processes(self._mesh, cause is not None, not is_proven)
        if is_open and not is_other:
            cause = recheck.find_change(plan, origin.state, calls, self._samples)
        if devices.max_over_processes(self._mesh, cause is not None)[0]:
            raise self._refusal("objective", cause or "another process finds it so", _ANEW)
        self.is_proven = not is_open

        if run["budget"] == self._run["budget"]:
            plan = plan.replace(generations=run["generations"])
        else:
            plan = origins.with_room(plan, origin.state)
        trials = origin.state.asks.shape
        try:
            if identity.difference(run["stop"], self._run["stop"]) is None:
                watch = origins.match_leaves("watch", trees["watch"], like.watch, trials)
                origin = origin.replace(status=trees["status"], watch=watch)
            if plan.history is not None:
                rows = plan.history.rows(plan.generations)
                log = jax.tree.map(lambda a: _fit(a, len(trials), rows), trees["history"])
                blank = jax.tree.map(lambda a: a.update(shape=(rows, *a.shape[1:])), like.log)
                origin = origin.replace(log=origins.match_leaves("history", log, blank, trials))
        except ValueError as error:
            raise self._refusal("call", str(error)) from None
        return plan, origin.replace(first_costs=trees.get("first_costs"), tally=trees.get("tally"))

    def follow(self, calls: Calls, saved: files.Saved | None) -> None:
        """Give back the calls that earlier runs have made, and keep those to come as they end."""
        if (answers := calls.answers).journal is not None or calls.team is not None:
            return
        if saved is not None and "answers" in saved.trees:
            journal.unpack(saved.trees["answers"], answers)
        mark = saved and saved.run.get("mark", "")
        made, line = self.journal.read(mark)
        if line and calls.log is not None:
            calls.log.complete(line)
        answers.ahead |= made
        self.journal.begin(mark, made)
        answers.journal, self._unchecked = self.journal.write, len(made) * (saved is None)
        values: list = [one.value for one in (answers.ahead | answers.cache).values()]
        self.kept = [np.ravel(getattr(one, "cost", one))[0] for one in values if one is not None]

    def check_journal(self, plan: Plan, calls: Calls, first: Callable[[], State]) -> None:
        """Drop the calls of a broken `first` generation, unless the objective still agrees."""
        if not self._unchecked:
            return
        calls.is_cut = True  # so that it has the kept calls, and no others
        state = first()
        calls.is_cut, calls.cutoff.deadline = False, None
        calls.answers.rewind()
        cause = recheck.find_change(plan, state, calls)
        if cause is not None or not np.isfinite(state.fun).any():
            checks.warn(
                f"{self._subject} has {self._unchecked} calls of a first generation that are made "
                f"again: {cause or 'none gave a cost for a point of this run'}."
            )
            calls.answers.ahead, calls.is_guess, self.kept = {}, calls.objective.form is None, []
            self.journal.begin(None, {})
        self._unchecked = 0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, plan: Plan, carry: Carry, calls: Calls | None) -> None:
        """All processes take part, and the first one writes."""
        began = time.monotonic()
        carry = devices.fetch(plan.mesh, carry)
        if calls is None or (not calls.is_guess and np.any(carry.state.asks)):
            with devices.fail_together(self._mesh, "saving the checkpoint"):
                self._write(plan, carry, calls)
        elif calls.answers.journal and not self._path.exists():  # it begins again from those
            self.journal.begin(None, calls.answers.ahead | calls.answers.latest)
        ended = time.monotonic()
        # One slow saving must not put the next off: the first also compiles, and a disk can stall.
        usual, self._took = min(ended - began, self._took), ended - began
        self._next = ended + max(_LEAST_SECONDS, _PATIENCE * usual)

    def _write(self, plan: Plan, carry: Carry, calls: Calls | None) -> None:
        if plan.trials is not None:
            carry = pytree.index_leaves(carry, slice(plan.trials))
        log = carry.log
        if plan.history is not None:
            last = max(int(np.max(plan.rows_reached(carry.state))), 1) - 1
            rows = plan.history.rows(last - last % plan.history.every)
            log = jax.tree.map(lambda a: _fit(a, carry.status.ndim, rows), log)
        if self._samples is None:  # the first population, which is still spread over the box
            search = jax.tree.map(lambda a: a[(0,) * carry.status.ndim], carry.state.search)
            x, costs = search.members.x, search.members.cost
            some = np.flatnonzero(np.isfinite(costs) & np.asarray(search.alive))[:4]
            self._samples = {"x": x[some], "values": costs[some, None]}

        state = carry.state.replace(space=ungroup_variables(carry.state.space))
        trees = {"state": state, "status": carry.status, "watch": carry.watch, "history": log}
        trees |= {"first_costs": carry.first_costs, "samples": self._samples}
        run: dict = self._run | {"generations": plan.generations}
        if calls is not None:
            trees["tally"], run["mark"] = carry.tally, secrets.token_hex(8)
        if calls is not None and calls.team is None:
            trees["answers"] = journal.pack(calls.answers)
        if not devices.is_shared(self._mesh) or jax.process_index() == 0:
            files.write(self._path, trees, run)
        if "answers" in trees:
            self.journal.begin(run["mark"], {})

    def _refusal(self, what: str, cause: str, remedy: str = _REMEDY) -> ValueError:
        return ValueError(f"{self._subject} is from another {what}: {cause}. {remedy}")


def _fit(array: np.ndarray, axis: int, rows: int) -> np.ndarray:
    """Cut to so many rows, or filled up with zeros."""
    kept = array[(slice(None),) * axis + (slice(rows),)]
    widths = [(0, rows - length if k == axis else 0) for k, length in enumerate(kept.shape)]
    return kept if kept.shape[axis] == rows else np.pad(kept, widths)
