import pytest

import jaxde


class Stop(Exception):
    pass


class Spy(jaxde.DE):
    def check(self, space, example):
        raise Stop(example.cost.dtype)


@pytest.fixture(scope="session")
def type_of(quick):
    """The float type that a run would have, once it has passed its checks. It is not compiled."""

    def find(*problem, **options):
        with pytest.raises(Stop) as raised:
            quick(*problem, algorithm=Spy(), **options)
        return raised.value.args[0]

    return find
