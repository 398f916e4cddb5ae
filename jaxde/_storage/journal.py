"""The calls on the host that a checkpoint keeps, and the file for those between two saves."""

import contextlib
import json
import os
import time
from base64 import b64decode, b64encode
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxde._base import outcome, tally
from jaxde._host.calls import Answer, Answers
from jaxde._storage import files, trees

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
        entries: list[trees.Json] = []
        if self._exists():
            with contextlib.suppress(ValueError):
                entries.extend(map(json.loads, self._path.read_bytes().splitlines()))
        calls = entries[1:] if entries and entries[0]["after"] == mark else []
        return {name: _decode(*stored) for name, stored, _ in calls}, calls[-1][2] if calls else ""

    def begin(self, mark: str | None, answers: dict[str, Answer]) -> None:
        """Start anew with these. With none, there is no file until a call ends."""
        self.close()
        self._mark = mark
        if answers:
            self._create([[name, _encode(one), ""] for name, one in answers.items()])
        elif self._exists():
            self._path.unlink()

    def write(self, name: str, answer: Answer, line: str) -> None:
        if self._file is None:
            return self._create([[name, _encode(answer), line]])
        self._file.write(json.dumps([name, _encode(answer), line]).encode() + b"\n")
        self._file.flush()
        if (now := time.monotonic()) > self._synced + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = now

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # `write` has raised it already
                self._file.close()
            self._file = None

    def _create(self, calls: list[trees.Json]) -> None:
        self._exists()
        with files.replacing(self._path, self._checkpoint) as file:
            entries = {"after": self._mark}, *calls
            file.writelines(json.dumps(entry).encode() + b"\n" for entry in entries)
        self._file = self._path.open("ab")

    def _exists(self) -> bool:
        """Any other file of that name is refused."""
        if self._path.is_file():
            with self._path.open("rb") as file:
                if file.read(len(_START)) == _START:
                    return True
        if os.path.lexists(self._path):
            raise ValueError(
                f"checkpoint={str(self._checkpoint)!r} keeps its calls in {self._path}, which "
                "holds something else. Move that away, or give the checkpoint another name."
            )
        return False


def pack(answers: Answers) -> np.ndarray:
    """As JSON in bytes, for a search that is where it was at the last `settle`."""
    parts = {"ahead": answers.ahead | answers.latest, "cache": answers.cache}
    text: dict = {part: {n: _encode(a) for n, a in some.items()} for part, some in parts.items()}
    text |= {"seen": {trial: sorted(names) for trial, names in answers.seen.items()}}
    return np.frombuffer(json.dumps(text | {"failure": answers.failure}).encode(), np.uint8)


def unpack(array: np.ndarray, into: Answers) -> None:
    text = json.loads(array.tobytes())
    into.ahead |= {name: _decode(*stored) for name, stored in text["ahead"].items()}
    into.cache |= {name: _decode(*stored) for name, stored in text["cache"].items()}
    into.seen.update({trial: set(names) for trial, names in text["seen"].items()})
    into.failure = text["failure"]


def _encode(answer: Answer) -> trees.Json:
    if not isinstance(answer.value, outcome.Outcome):
        return [int(answer.fate), answer.value]
    arrays: dict[str, np.ndarray] = {}
    outline = trees.to_outline(answer.value, "value", arrays)
    texts = {n: [a.dtype.str, a.shape, b64encode(a.tobytes()).decode()] for n, a in arrays.items()}
    return [int(answer.fate), outline, texts]


def _decode(fate: int, value: trees.Json, texts: trees.Json = None) -> Answer:
    arrays = {
        name: np.frombuffer(b64decode(data), dtype).reshape(shape)
        for name, (dtype, shape, data) in (texts or {}).items()
    }
    return Answer(tally.Fate(fate), value if texts is None else trees.from_outline(value, arrays))
