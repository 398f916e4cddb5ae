"""The accelerator's path. On a CPU these tests take it too."""

import jax
import pytest

from jaxde._base import compat


@pytest.fixture(autouse=True)
def _always(accelerator):
    pass


@pytest.fixture(scope="session")
def equations():
    """Those of a function's whole trace, with the bodies of its loops and calls."""

    def within(jaxpr):
        for eqn in jaxpr.eqns:
            yield eqn
            for inner in compat.jaxprs_in_params(eqn.params):
                yield from within(inner)

    return lambda fun, *args: list(within(jax.make_jaxpr(fun)(*args).jaxpr))


class Launched(Exception):
    """Has the plan that was about to run, and the platform and compiler options that it had."""


@pytest.fixture
def launched(monkeypatch):
    """What a call decides about its run, with nothing compiled."""
    from jaxde._base import placement
    from jaxde._run import accelerators, programs

    def stop(self, plan, *_):
        error = Launched()
        error.plan, error.platform = plan, placement.platform()
        error.options = accelerators.compiler_options(plan)
        raise error

    def decided(entry, *arguments, **options):
        with monkeypatch.context() as patch, pytest.raises(Launched) as caught:
            patch.setattr(programs.Programs, "outline", stop)
            entry(*arguments, **options)
        return caught.value

    return decided
