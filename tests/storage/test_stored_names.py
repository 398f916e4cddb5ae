"""Checkpoints know classes and functions by their stored names, which no rename may change.

To rename one in the code, enter it in the table in `_storage/migrate.py`.
"""

import collections
import dataclasses
import json
import pathlib

import numpy as np
from families import CALLS

import jaxde
from jaxde import operators, stop
from jaxde._storage.identity import describe
from jaxde._storage.migrate import renew_words, stored_name
from jaxde.extend import Record, Settings, Variable

FILES = pathlib.Path(__file__).with_name("files")
# A line for each class that a state can hold: its stored name, and its fields. Only add to it.
# After the blank line come those that are only read, and migrated.
FROZEN, RETIRED = (
    {name: set(fields) for name, *fields in map(str.split, lines.splitlines())}
    for lines in (FILES / "records.txt").read_text().split("\n\n")
)


def header(name):
    return json.loads(np.load(FILES / f"{name}-version-1.npz")["header"].item())


def records(outline):
    if isinstance(outline, dict) and isinstance(outline.get("record"), str):
        yield outline["record"], set(outline["fields"])
    if isinstance(outline, dict | list):
        for item in outline.values() if isinstance(outline, dict) else outline:
            yield from records(item)


def own(*bases):
    kinds = {kind for base in bases for kind in base.__subclasses__()}
    return {kind for kind in kinds.union(*map(own, kinds)) if kind.__module__.startswith("jaxde.")}


def test_the_names_and_fields_of_all_that_a_state_can_hold_are_frozen():
    kinds = {stored_name(kind): kind for kind in own(Record, Variable)}
    fields = {name: {f.name for f in dataclasses.fields(kind)} for name, kind in kinds.items()}
    assert {name: fields.get(name) for name in FROZEN} == FROZEN
    homes = "jaxde._algorithms", "jaxde._space", "jaxde.operators", "jaxde.stop"
    others = {name for name, kind in kinds.items() if kind.__module__.startswith(homes)}
    never_stored = {"HillTest", "Picked", "Quadratic", "Ranged", "_Ranged"}
    assert others - FROZEN.keys() <= never_stored


def test_every_class_in_a_released_file_is_among_them():
    for file in FILES.glob("*.npz"):
        for name, fields in records(header(file.name.removesuffix("-version-1.npz"))["trees"]):
            assert fields <= (FROZEN | RETIRED)[name], name


def test_every_algorithm_is_described_as_the_release_did():
    for name, call in CALLS.items():
        released = renew_words(header(name)["run"]["call"])
        words = {key: text for key, text in released.items() if key.startswith("algorithm")}
        state = call["algorithm"].adopt(jaxde.load(FILES / f"{name}-version-1.npz"))
        today = describe(call["algorithm"].specialize(state.outlook), "algorithm")
        if today["algorithm"] == "Portfolio":  # some of its settings are gone
            words = {key: text for key, text in words.items() if key in today}
        assert words.items() <= today.items(), name


def test_a_public_part_or_rule_is_stored_under_its_public_name():
    for module in operators, stop:
        assert [n for n in module.__all__ if stored_name(getattr(module, n)) != n] == []


def test_a_class_name_has_one_meaning():
    counts = collections.Counter(map(stored_name, own(Record, Settings)))
    # A PSO is a DE too, and the selections of the recipes have the name of their release.
    assert {name for name, count in counts.items() if count > 1} == {
        "DE",
        "NondominatedSorting",
        "Ring",
    }
