"""Checkpoints know classes and functions by their stored names, which no rename may change.

To rename one in the code, enter it in the table in `_storage/migrate.py`.
"""

import collections
import json
import pathlib

import numpy as np
from families import CALLS

import jaxde
from jaxde import operators, stop
from jaxde._base.pytree import Record, Settings
from jaxde._storage.identity import describe
from jaxde._storage.migrate import classes_stored_as, stored_name

FILES = pathlib.Path(__file__).with_name("files")


def header(name):
    return json.loads(np.load(FILES / f"{name}-version-1.npz")["header"].item())


def records(outline):
    if isinstance(outline, dict) and isinstance(outline.get("record"), str):
        yield outline["record"], set(outline["fields"])
    if isinstance(outline, dict | list):
        for item in outline.values() if isinstance(outline, dict) else outline:
            yield from records(item)


def own(name):
    return [kind for kind in classes_stored_as(name) if kind.__module__.startswith("jaxde.")]


def test_every_class_in_a_released_file_is_known_with_its_fields():
    stored = {name: fields for call in CALLS for name, fields in records(header(call)["trees"])}
    assert len(stored) > 35
    for name, fields in stored.items():
        (kind,) = set(own(name))
        assert fields <= set(kind.__dataclass_fields__), name


def test_every_algorithm_is_described_as_the_release_did():
    for name, call in CALLS.items():
        released = header(name)["run"]["call"]
        words = {key: text for key, text in released.items() if key.startswith("algorithm")}
        algorithm = call["algorithm"].specialize(
            jaxde.load(FILES / f"{name}-version-1.npz").outlook
        )
        assert words.items() <= describe(algorithm, "algorithm").items(), name


def test_a_public_part_or_rule_is_stored_under_its_public_name():
    for module in operators, stop:
        assert [n for n in module.__all__ if stored_name(getattr(module, n)) != n] == []


def test_a_class_name_has_one_meaning():
    def within(kind):
        return {kind}.union(*map(within, kind.__subclasses__()))

    kinds = {k for k in within(Record) | within(Settings) if k.__module__.startswith("jaxde.")}
    counts = collections.Counter(map(stored_name, kinds))
    # A PSO is a DE too, and the selections of the recipes have the name of their release.
    assert {name for name, count in counts.items() if count > 1} == {"DE", "NondominatedSorting"}
