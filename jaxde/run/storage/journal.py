"""The calls on the host that a checkpoint keeps, and a file for those that end between savings."""

import base64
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


class Journal:
    """`path.calls`: a line of JSON that says what it continues, and then one for each call."""

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint, self._path = checkpoint, files.beside(checkpoint, "calls")
        self._file: BinaryIO | None = None
        self._heading: Json = None
        self._synced = 0.0

    def read(self) -> tuple[Json, dict[str, Answer], str]:
        """Its heading, its answers and the last one's line for the log, up to any torn line."""
        entries = []
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            try:
                entries.append(json.loads(line))
            except ValueError:
                break
        heading, *calls = entries or [None]
        answers = {name: _answer(stored) for name, stored, _ in calls}
        return heading, answers, calls[-1][2] if calls else ""

    def begin(self, heading: Json, answers: dict[str, Answer]) -> None:
        """Start anew with these. With none, there is no file until a call ends."""
        self.close()
        self._heading = heading
        if not answers:
            self._path.unlink(missing_ok=True)
            return
        with files.replacing(self._path, self._checkpoint) as file:
            entries = [heading, *([name, _stored(one), ""] for name, one in answers.items())]
            file.writelines(json.dumps(entry).encode() + b"\n" for entry in entries)
        self._file = self._path.open("ab")

    def write(self, name: str, answer: Answer, line: str) -> None:
        if self._file is None:
            self._file = files.created(self._path, like=self._checkpoint)
            files.sync_name(self._path)
            self._file.write(json.dumps(self._heading).encode() + b"\n")
        self._file.write(json.dumps([name, _stored(answer), line]).encode() + b"\n")
        self._file.flush()
        if (now := time.monotonic()) > self._synced + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = now

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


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
