"""The calls on the host that a checkpoint keeps, and a file for those that end between savings."""

import base64
import contextlib
import json
import os
import time
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxde.host.answers import Answer, Answers
from jaxde.outcome import Outcome
from jaxde.run.storage import files
from jaxde.run.storage.trees import Json, outlined, rebuilt
from jaxde.tally import Fate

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
    outline = outlined(answer.value, "value", arrays)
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
    return Answer(Fate(stored[0]), rebuilt(stored[1], arrays))
