"""`checkpoint=`: a file that follows a run, and one for the calls that end between two saves."""

import base64
import contextlib
import json
import os
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxde._base import checks, devices
from jaxde._base.outcome import Outcome
from jaxde._base.precision import Mode
from jaxde._base.pytree import index_leaves
from jaxde._base.tally import Fate
from jaxde._base.types import Int
from jaxde._core import State
from jaxde._core.loop import Carry, Plan
from jaxde._host.calls import Answer, Answers, Calls
from jaxde._objective.wrappers import Objective
from jaxde._space.grouping import ungroup_variables
from jaxde._storage import files, identity, origins
from jaxde._storage.files import Header, Saved
from jaxde._storage.identity import describe, difference, match_leaves
from jaxde._storage.trees import Json, from_outline, named_leaves, to_outline

_SYNC_SECONDS = 1.0
_START = b'{"after": '


class Journal:
    """`path.calls`: a line of JSON with the mark of the saving that it follows; then the calls."""

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint, self._path = checkpoint, Path(f"{checkpoint.resolve()}.calls")
        self._file: BinaryIO | None = None
        self._mark: str | None = None
        self._synced = 0.0

    def read(self, mark: str | None) -> tuple[dict[str, Answer], str]:
        """The answers since that saving and the last one's line for the log, up to a torn line."""
        entries = []
        with contextlib.suppress(ValueError):
            for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
                entries.append(json.loads(line))
        calls = entries[1:] if self._exists() and entries and entries[0]["after"] == mark else []
        return {name: _answer(stored) for name, stored, _ in calls}, calls[-1][2] if calls else ""

    def begin(self, mark: str | None, answers: dict[str, Answer]) -> None:
        """Start anew with these. With none, there is no file until a call ends."""
        self.close()
        self._mark = mark
        if answers:
            self._create([[name, _stored(one), ""] for name, one in answers.items()])
        elif self._exists():
            self._path.unlink()

    def write(self, name: str, answer: Answer, line: str) -> None:
        if self._file is None:
            return self._create([[name, _stored(answer), line]])
        self._file.write(json.dumps([name, _stored(answer), line]).encode() + b"\n")
        self._file.flush()
        if (now := time.monotonic()) > self._synced + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = now

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # `write` has raised it already
                self._file.close()
            self._file = None

    def _create(self, calls: list[Json]) -> None:
        self._exists()
        with files.replacing(self._path, self._checkpoint) as file:
            entries = {"after": self._mark}, *calls
            file.writelines(json.dumps(entry).encode() + b"\n" for entry in entries)
        self._file = self._path.open("ab")

    def _exists(self) -> bool:
        """Any other file of that name is refused."""
        if not os.path.lexists(self._path):
            return False
        with (
            contextlib.suppress(IsADirectoryError, FileNotFoundError),
            self._path.open("rb") as file,
        ):
            if file.read(len(_START)) == _START:
                return True
        raise ValueError(
            f"checkpoint={str(self._checkpoint)!r} keeps its calls in {self._path}, which holds "
            "something else. Move that away, or give the checkpoint another name."
        )


def packed(answers: Answers) -> np.ndarray:
    """As JSON in bytes, for a search that is where it was at the last `settle`."""
    parts = {"ahead": answers.ahead | answers.latest, "cache": answers.cache}
    text: Json = {part: {n: _stored(a) for n, a in some.items()} for part, some in parts.items()}
    text |= {"seen": {trial: sorted(names) for trial, names in answers.seen.items()}}
    return np.frombuffer(json.dumps(text | {"failure": answers.failure}).encode(), np.uint8)


def unpack(array: np.ndarray, into: Answers) -> None:
    text = json.loads(array.tobytes())
    into.ahead |= {name: _answer(stored) for name, stored in text["ahead"].items()}
    into.cache |= {name: _answer(stored) for name, stored in text["cache"].items()}
    into.seen.update({trial: set(names) for trial, names in text["seen"].items()})
    into.failure = text["failure"]


def _stored(answer: Answer) -> Json:
    if not isinstance(answer.value, Outcome):
        return [int(answer.fate), answer.value]
    arrays: dict[str, np.ndarray] = {}
    outline = to_outline(answer.value, "value", arrays)
    texts = {
        name: [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]
        for name, array in arrays.items()
    }
    return [int(answer.fate), outline, texts]


def _answer(stored: Json) -> Answer:
    if len(stored) == 2:
        return Answer(Fate(stored[0]), stored[1])
    arrays = {
        name: np.frombuffer(base64.b64decode(data), dtype).reshape(shape)
        for name, (dtype, shape, data) in stored[2].items()
    }
    return Answer(Fate(stored[0]), from_outline(stored[1], arrays))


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


def read_saved(path: Path, mesh: Mesh | None) -> Saved | None:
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
    """The file of one call of `minimize`.

    Args:
        mesh: Its processes share the file.
        objective, args: As the user gave them.
        mode: The caller's, in which a function on the host runs.
    """

    def __init__(
        self,
        path: Path,
        mesh: Mesh | None,
        plan: Plan,
        objective: Objective,
        args: tuple,
        key: Array,
        mode: Mode,
    ) -> None:
        self._path, self._mesh, self._mode = path, mesh, mode
        self._given, self._args, self._plan = objective, args, plan
        self._next = self._took = 0.0
        self._subject = f"the checkpoint {path}"
        self._call = describe(plan.algorithm, "algorithm") | describe(key, "key")
        self._call |= describe(plan.history, "history")
        if plan.history is not None:
            self._call["the history's unit"] = "calls" if plan.records_by_calls else "generations"
        for name, leaf in named_leaves(args, "args").items():
            if isinstance(leaf, int | float | np.generic | np.ndarray | Array):
                self._call |= describe(leaf, name)
        self._stop = describe(plan.stop, "stop")
        self._objective = identity.describe_objective(args, plan)
        self._samples: identity.Samples | None = None
        self._journal: Journal | None = None
        self._unchecked = 0  # calls in a journal that no checkpoint vouches for

    def resume(
        self, saved: Saved, plan: Plan, like: Carry, calls: Calls | None
    ) -> tuple[Plan, origins.Resumption]:
        """The saved run, if it is that of this call. `like` has the shapes of one new trial."""
        state, trees, run = saved
        self._samples = trees.get("samples")
        if run is None:
            raise ValueError(f"{self._subject} holds a state from jaxde.save, not a run. {_REMEDY}")
        if (cause := difference(run["call"], self._call)) is not None:
            raise self._refusal("algorithm" if cause.startswith("algorithm") else "call", cause)
        resumption = origins.resumption(self._subject, plan, state, like)
        self._check_objective(run, plan, resumption.state, calls)

        if run["budget"] == _budget(plan):
            plan = plan.replace(generations=run["generations"])
        else:
            plan = origins.with_room(plan, resumption.state)
        trials = resumption.state.asks.shape
        try:
            if difference(run["stop"], self._stop) is None:
                watch = match_leaves("watch", trees["watch"], like.watch, trials)
                resumption = resumption.replace(status=trees["status"], watch=watch)
            if plan.history is not None:
                rows = plan.history.rows(plan.generations)
                log = jax.tree.map(lambda a: _fit(a, len(trials), rows), trees["history"])
                blank = jax.tree.map(lambda a: a.update(shape=(rows, *a.shape[1:])), like.log)
                resumption = resumption.replace(log=match_leaves("history", log, blank, trials))
        except ValueError as error:
            raise self._refusal("call", str(error)) from None
        return plan, resumption.replace(**{n: trees.get(n) for n in ("first_costs", "tally")})

    def follow(self, calls: Calls, saved: Saved | None) -> None:
        """Give back the calls that earlier runs have made, and keep those to come as they end."""
        if self._journal is not None or calls.team is not None:
            return
        answers, self._journal = calls.answers, Journal(self._path)
        if saved is not None and "answers" in saved.trees:
            unpack(saved.trees["answers"], answers)
        mark = None if saved is None else cast(Header, saved.run).get("mark", "")
        made, line = self._journal.read(mark)
        if line and calls.log is not None:
            calls.log.complete(line)
        answers.ahead |= made
        self._journal.begin(mark, made)
        answers.journal, self._unchecked = self._journal.write, len(made) * (saved is None)

    def check_journal(self, plan: Plan, calls: Calls, first: Callable[[], State]) -> None:
        """Drop the calls of a broken `first` generation, unless the objective still agrees."""
        if not self._unchecked or self._journal is None:
            return
        calls.is_cut = True  # so that it has the kept calls, and no others
        state = first()
        calls.is_cut, calls.cutoff.deadline = False, None
        calls.answers.rewind()
        cause = identity.other_costs(plan, state, calls)
        count, self._unchecked = self._unchecked, 0
        if cause is not None or not np.isfinite(state.fun).any():
            checks.warn(
                f"{self._subject} has {count} calls of a first generation that are made again: "
                f"{cause or 'none gave a cost for a point of this run'}."
            )
            calls.answers.ahead, calls.is_guess = {}, calls.objective.form is None
            self._journal.begin(None, {})

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, plan: Plan, carry: Carry, calls: Calls | None) -> None:
        """All processes take part, and the first one writes."""
        began = time.monotonic()
        carry = devices.fetch(plan.mesh, carry)
        if calls is not None and (calls.is_guess or not np.any(carry.state.asks)):
            if self._journal is not None and not self._path.exists():  # it begins again from those
                self._journal.begin(None, calls.answers.ahead | calls.answers.latest)
        else:
            with devices.fail_together(self._mesh, "saving the checkpoint"):
                self._write(plan, carry, calls)
        ended = time.monotonic()
        # One slow saving must not put the next off: the first also compiles, and a disk can stall.
        usual, self._took = min(ended - began, self._took), ended - began
        self._next = ended + max(_LEAST_SECONDS, _PATIENCE * usual)

    def _write(self, plan: Plan, carry: Carry, calls: Calls | None) -> None:
        if plan.trials is not None:
            carry = index_leaves(carry, slice(plan.trials))
        log = carry.log
        if plan.history is not None:
            rows = (max(np.max(plan.rows_reached(carry.state)), 1) - 1) // plan.history.every + 1
            log = jax.tree.map(lambda a: _fit(a, carry.status.ndim, rows), log)
        if self._samples is None:  # the first population, which is still spread over the box
            self._samples = identity.samples_of(carry.state)

        state = carry.state.replace(space=ungroup_variables(carry.state.space))
        trees = {"state": state, "status": carry.status, "watch": carry.watch, "history": log}
        trees |= {"first_costs": carry.first_costs, "samples": self._samples}
        run: Header = {"call": self._call, "stop": self._stop, "objective": self._objective}
        run |= {"budget": _budget(plan), "generations": plan.generations}
        if calls is not None:
            trees["tally"], run["mark"] = carry.tally, secrets.token_hex(8)
        if calls is not None and self._journal is not None:
            trees["answers"] = packed(calls.answers)
        if not devices.is_shared(self._mesh) or jax.process_index() == 0:
            files.write(self._path, trees, run)
        if self._journal is not None:
            self._journal.begin(run["mark"], {})

    def _check_objective(self, run: Header, plan: Plan, state: State, calls: Calls | None) -> None:
        there = run.get("objective") or {}
        here = identity.described_as_there(there, self._given, self._args, self._plan, self._mode)
        cause, is_same = identity.compare_words(there, here or self._objective)
        # A file of version 0.1 has the numbers in args, but not how many args there were.
        for name in (f"args.{place}" for place in range(len(self._args))):
            if name in self._call and name not in run["call"]:
                cause = f"{name} is absent there"
        is_settled = is_same and identity.is_pure(plan.objective)
        is_other, is_open = devices.max_over_processes(
            self._mesh, cause is not None, not is_settled
        )
        if is_open and not is_other:
            cause = cast(str | None, identity.other_costs(plan, state, calls, self._samples))
        if devices.max_over_processes(self._mesh, cause is not None)[0]:
            raise self._refusal("objective", cause or "another process finds it so", _ANEW)

    def _refusal(self, what: str, cause: str, remedy: str = _REMEDY) -> ValueError:
        return ValueError(f"{self._subject} is from another {what}: {cause}. {remedy}")


def _budget(plan: Plan) -> list[Int | None]:
    return [plan.budget.evaluations, plan.budget.generations]


def _fit(array: np.ndarray, axis: int, rows: int) -> np.ndarray:
    """Cut to so many rows, or filled up with zeros."""
    kept = array[(slice(None),) * axis + (slice(rows),)]
    widths = [(0, rows - length if k == axis else 0) for k, length in enumerate(kept.shape)]
    return kept if kept.shape[axis] == rows else np.pad(kept, widths)
