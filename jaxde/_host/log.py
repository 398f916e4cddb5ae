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

from jaxde._base import checks
from jaxde._base.outcome import Outcome
from jaxde._base.types import PyTree
from jaxde._host.form import Value
from jaxde._space.choice import label_of

_START = b'{"point": '


class Log:
    """It is appended to, and each line is one write."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        with self._open_text() as text:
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
        with self._open_text() as text:
            if text.rfind(line.encode() + b"\n") < 0:
                self.write(line)

    def close(self) -> None:
        self._file.close()

    def _open_text(self) -> contextlib.AbstractContextManager:
        if not (self._file.seekable() and self._file.seek(0, os.SEEK_END)):
            return contextlib.nullcontext(b"")
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)


def as_line(point: PyTree, value: Value, seconds: float, error: str | None, **more: object) -> str:
    entry = {"point": point, "cost": value}
    if isinstance(value, Outcome):
        parts = {name: vars(value)[name] for name in ("cost", "inequality", "equality", "aux")}
        entry |= {n: jax.tree.map(lambda a: a[0], p) for n, p in parts.items() if p is not None}
    ended = datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds")
    error = error and checks.printable(error)
    entry |= {"duration": seconds, "error": error, **more, "ended_at": ended}
    return json.dumps(_as_json(entry))


def _as_json(value: PyTree) -> PyTree:
    """What strict JSON can hold. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return _as_json(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "_asdict"):
        return _as_json(value._asdict())
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if jax.tree_util.all_leaves([value]):
        return label_of(value)
    named = jax.tree.leaves_with_path(value)
    return {jax.tree_util.keystr(p, simple=True, separator="."): _as_json(a) for p, a in named}


def _is_torn(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return _START.startswith(line[: len(_START)]) and not line.endswith(b"\n")
    return False
