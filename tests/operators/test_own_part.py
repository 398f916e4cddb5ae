"""The user's mutation of docs/how-to/write-an-operator.md, as it stands there."""

import pathlib
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

PAGE = (pathlib.Path(__file__).parents[2] / "docs/how-to/write-an-operator.md").read_text()


def run_block(word):
    (block,) = [one for one in re.findall(r"```python\n(.*?)```", PAGE, re.S) if word in one]
    names = {"jnp": jnp, "jaxde": jaxde, "DE": jaxde.DE, "operators": jaxde.operators}
    names["problem"] = jaxde.problems.rosenbrock(5)
    exec(block, names)
    return names


@pytest.fixture(scope="module")
def own():
    return run_block("def toward_elite")


@pytest.mark.slow
def test_the_mutation_solves_its_problem(own):
    assert own["result"].success


@pytest.mark.slow
def test_it_does_what_the_page_says(lab, own):
    # The other donors are at one place, so only the pull to the mean of 2 and 4 is left.
    x = [[2], [4], [4], [4], [99]]
    mutants = lab.call(own["toward_elite"], x, size=4, window=[0], F=0.5, times=20)
    np.testing.assert_allclose(mutants, 2.5)
