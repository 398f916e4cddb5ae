"""The files of a study: one for each algorithm on each problem."""

import dataclasses
import hashlib
import os
import re
from pathlib import Path

from jaxde._base import checks
from jaxde._base.types import PyTree
from jaxde._core.result import Result
from jaxde._storage import files, identity
from jaxde.stats.performance import Name

_ARRAYS = [f.name for f in dataclasses.fields(Result) if "static" not in f.metadata]
_ARRAYS.remove("state")


def make_folder(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'{name} must be the path of a folder, such as "study"; got {path!r}.')
    if (folder := Path(path).expanduser().absolute()).is_file():
        raise ValueError(f"{name} must name a folder, and {folder} is a file. Choose another name.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def as_file_name(name: Name) -> str:
    """With an underscore for whatever a file system or cocopp would not take as text."""
    text = checks.printable(str(name), allowed="")[:60]
    return re.sub(r"""[\\/:*?"'<>|,% ]|^\.|\.$|^$""", "_", text)


def path_for(folder: Path, label: Name, settings: dict[str, PyTree]) -> Path:
    """Other settings, or other code in them, give another file. So none is ever out of date."""
    words = {"problem": str(label), "code": identity.describe_code(*settings.values())}
    for name, value in settings.items():
        # Words for numbers are in float32, which would confuse two targets.
        words |= {name: repr(value)} if isinstance(value, float) else identity.describe(value, name)
    digest = hashlib.sha256(repr(sorted(words.items())).encode()).hexdigest()[:16]
    return folder / f"{as_file_name(label)}-{digest}.npz"


def write(path: Path, result: Result) -> None:
    arrays = {name: getattr(result, name) for name in _ARRAYS}
    with files.claim(path):
        files.write(path, {"state": result.state, "result": arrays, "rules": result.rules}, None)


def read(path: Path) -> Result:
    state, trees, _ = files.read(path)
    return Result(state=state, rules=trees["rules"], **trees["result"])
