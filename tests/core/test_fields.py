"""Annotations that check the fields of settings."""

import dataclasses
from typing import Annotated

import jax
import pytest

import jaxde
from jaxde._base.pytree import Settings, static
from jaxde._base.types import Count, Fraction, one_of


class Example(Settings):
    rate: Fraction | None = None
    count: Count = static(default=1)
    kind: Annotated[str, one_of("a", "b")] = "a"


def test_a_field_is_checked_and_put_into_its_standard_form():
    example = Example(1, 1e2)
    assert (type(example.rate), type(example.count), Example().rate) == (float, int, None)
    assert jax.jit(lambda rate: Example(rate).rate)(7.0) == 7
    for name, value, words in (
        ("rate", 2, r"in \[0, 1\]"),
        ("count", 0, "least 1"),
        ("kind", "c", "one of"),
    ):
        with pytest.raises(ValueError, match=f"{name} must be .*{words}"):
            example.replace(**{name: value})


def within(kind):
    return [kind, *(deeper for sub in kind.__subclasses__() for deeper in within(sub))]


def test_no_class_of_the_library_skips_its_checks():
    kinds = [k for k in within(Settings) if k.__module__.startswith("jaxde.") and k._checks]
    assert len(kinds) > 50
    for kind in kinds:
        for base in kind.__mro__[: kind.__mro__.index(Settings)]:
            if (own := vars(base).get("__post_init__")) is not None:
                assert "__post_init__" in own.__code__.co_names, base
        assert set(kind._checks) <= {field.name for field in dataclasses.fields(kind)}


def test_a_swarm_prints_as_one():
    assert repr(jaxde.PSO("ring")).startswith(
        "PSO(population_size=50, control=(Flight(topology='ring'"
    )


def test_a_batch_that_no_counter_could_follow_is_refused():
    with pytest.raises(ValueError, match="batch_size must be at most"):
        jaxde.Auto(batch_size=10**8)
