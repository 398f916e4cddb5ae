"""`log=`: a line of JSON for each call."""

import datetime
import json
import math
import os
from pathlib import Path

import jax
import numpy as np

from jaxde.outcome import Outcome
from jaxde.space.options import label_of
from jaxde.types import PyTree

_START = b'{"point": '
_BLOCK = 2**16


class Log:
    """It is appended to, and each line is one write."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        if tail := self._tail():
            is_torn = _START.startswith(tail[: len(_START)])
            if is_torn and not _is_json(tail):
                self._file.truncate(self._file.seek(0, os.SEEK_END) - len(tail))
            else:
                self._file.write(b"\n")

    def write(self, line: str) -> None:
        self._file.write(line.encode() + b"\n")

    def complete(self, line: str) -> None:
        """Write the last line of a killed run, unless it got that far."""
        self._file.seek(0)
        with open(self._file.fileno(), "rb", closefd=False) as lines:
            is_there = line.encode() + b"\n" in lines
        if not is_there:
            self.write(line)

    def close(self) -> None:
        self._file.close()

    def _tail(self) -> bytes:
        """What follows the last newline."""
        start, tail = self._file.seek(0, os.SEEK_END) if self._file.seekable() else 0, b""
        while start and b"\n" not in tail:
            size = min(start, _BLOCK)
            start = self._file.seek(start - size)
            tail = self._file.read(size) + tail
        return tail.rpartition(b"\n")[2]


def as_line(
    point: PyTree, value: float | Outcome | None, seconds: float, error: str | None, **more: object
) -> str:
    """`value` is as in an `Answer`."""
    entry = {"point": point, "cost": value}
    if isinstance(value, Outcome):
        parts = {name: vars(value)[name] for name in ("cost", "inequality", "equality", "aux")}
        entry |= {n: jax.tree.map(lambda a: a[0], p) for n, p in parts.items() if p is not None}
    ended = datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds")
    entry |= {"duration": seconds, "error": error, **more, "ended_at": ended}
    return json.dumps(_plain(entry))


def _plain(value: PyTree) -> PyTree:
    """What strict JSON can hold. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if jax.tree_util.all_leaves([value]):
        return label_of(value)
    named = jax.tree.leaves_with_path(value)
    return {jax.tree_util.keystr(p, simple=True, separator="."): _plain(a) for p, a in named}


def _is_json(text: bytes) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True
