"""Where the public names were defined in the release. former_paths.txt lists them."""

import importlib
import pathlib
import pickle

import pytest

import jaxde
from jaxde import extend

PATHS = pathlib.Path(__file__).with_name("former_paths.txt").read_text().splitlines()


def test_each_name_is_still_where_it_was():
    for module, *names in map(str.split, PATHS):
        for name in names:
            value = getattr(importlib.import_module(module), name)
            assert value.__name__ == name, module


def test_the_subpackages_of_operators_keep_their_names():
    from jaxde.operators.pareto import ParetoArchive

    from jaxde.operators.control import Eigenvector, Ring

    assert (Ring, Eigenvector) == (jaxde.operators.Ring, jaxde.operators.Eigenvector)
    assert ParetoArchive is jaxde.operators.pareto.ParetoArchive is jaxde.operators.ParetoArchive
    with pytest.raises(ImportError):
        from jaxde.operators.pareto import Nothing  # noqa: F401


def test_a_pickle_finds_its_classes():
    assert pickle.loads(b"cjaxde.algorithms.state\nSearch\n.") is extend.Population
    assert pickle.loads(b"cjaxde.ordering\nMerit\n.") is extend.Fitness
