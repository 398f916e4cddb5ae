"""`log=`: a line of JSON for each call."""

import contextlib
import datetime
import json
import math
import mmap
import os
from pathlib import Path

import jax
import numpy as np

from jaxde._base.outcome import Outcome
from jaxde._base.types import PyTree
from jaxde._space.discrete import label_of

_START = b'{"point": '


class Log:
    """It is appended to, and each line is one write."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        with self._mapped() as text:
            first, tail = text[: text.find(b"\n") + 1 or None], text[text.rfind(b"\n") + 1 :]
        if not (_is_torn(first) or (first.startswith(_START) and b'"ended_at": ' in first)):
            self.close()
            raise ValueError(f"log={str(path)!r} is a file of another kind. Name a new file.")
        if tail and _is_torn(tail):
            self._file.truncate(self._file.seek(0, os.SEEK_END) - len(tail))
        elif tail:
            self._file.write(b"\n")

    def write(self, line: str) -> None:
        self._file.write(line.encode() + b"\n")

    def complete(self, line: str) -> None:
        """Write the last line of a killed run, unless it got that far."""
        with self._mapped() as text:
            is_there = text.rfind(line.encode() + b"\n") >= 0
        if not is_there:
            self.write(line)

    def close(self) -> None:
        self._file.close()

    def _mapped(self) -> contextlib.AbstractContextManager:
        if not (self._file.seekable() and self._file.seek(0, os.SEEK_END)):
            return contextlib.nullcontext(b"")
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)


def as_line(
    point: PyTree, value: float | Outcome | None, seconds: float, error: str | None, **more: object
) -> str:
    """`value` is as in an `Answer`."""
    entry = {"point": point, "cost": value}
    if isinstance(value, Outcome):
        parts = {name: vars(value)[name] for name in ("cost", "inequality", "equality", "aux")}
        entry |= {n: jax.tree.map(lambda a: a[0], p) for n, p in parts.items() if p is not None}
    ended = datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds")
    entry |= {"duration": seconds, "error": error and printable(error), **more, "ended_at": ended}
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


def printable(text: str) -> str:
    """With escapes for what a terminal would obey, or could not encode. Lines stay lines."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _is_torn(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return _START.startswith(line[: len(_START)]) and not line.endswith(b"\n")
    return False
