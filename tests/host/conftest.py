import importlib
import json
import pathlib

import pytest

import jaxde


@pytest.fixture(scope="session")
def run(plain):
    """`minimize` on the plain problem. A kind of run is compiled once, whatever the function."""

    def run(fun, space=plain.box, algorithm=plain.de, **options):
        return jaxde.minimize(fun, space, algorithm=algorithm, **options)

    return run


@pytest.fixture(scope="session")
def part():
    """An object whose text is not fit for a terminal. Its class travels by value."""

    class Part:
        def __repr__(self):
            return "part\x1b[1m\udce9"

    return Part()


@pytest.fixture(scope="session")
def design(part):
    kind = jaxde.Choice([part, None])
    return {"x": jaxde.Real(-1, 1, 2), "coils": jaxde.Integer(2, 9), "kind": kind}


@pytest.fixture(scope="session")
def read_log():
    return lambda path: [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def simulators():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(pathlib.Path(__file__).parent)
        yield importlib.import_module("simulators")
