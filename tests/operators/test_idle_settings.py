"""A setting or a choice that no part reads is told, and a part that lacks one is refused."""

import jax.numpy as jnp
import pytest

import jaxde
from jaxde import DE, operators, stats

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize("recipe", [jaxde.SHADE, jaxde.JDE, jaxde.JADE, jaxde.Auto])
def test_a_control_that_chooses_neither_f_nor_cr_keeps_a_recipes_adaptation(recipe):
    def controls(*parts):
        return recipe(control=parts).all_within()[-1].control

    assert len(controls(operators.Auxiliary())) == 2
    assert len(controls(operators.Auxiliary(), operators.SuccessHistory())) == 2


@pytest.mark.slow
def test_an_f_that_a_control_replaces_is_told(quick):
    with pytest.warns(UserWarning, match="F has no effect"):
        quick(bowl, algorithm=jaxde.SHADE().replace(F=0.3), max_generations=1)
    with pytest.warns(UserWarning, match="CR has no effect"):
        DE("rand/1/either-or", CR=0.1).init(0, BOX)
    DE(F=0.3, control=operators.SuccessHistory(F=None)).init(0, BOX)


def test_an_f_or_a_cr_that_no_part_reads_is_told():
    with pytest.warns(UserWarning, match="CR has no effect"):
        DE(crossover=operators.NPoint(), F=0.3, CR=0.1).init(0, BOX)
    with pytest.warns(UserWarning, match="F has no effect"):
        DE(mutation=operators.line(), F=0.3, CR=0.1).init(0, BOX)


@pytest.mark.slow
def test_the_f_and_cr_of_a_recipe_are_not_blamed_on_the_user(recwarn):
    jaxde.PSO().init(0, BOX)
    for parts in {"control": operators.SuccessHistory()}, {"crossover": operators.NPoint()}:
        jaxde.GDE3(**parts).init(0, BOX, outcome=jnp.zeros(2))
    assert not recwarn


class Chooses(operators.Adaptive):
    name: str

    def choose(self, memory, draws, pool):
        return {self.name: jnp.full(pool.count, 0.1)}

    def learn(self, memory, draws, pool, contest):
        pool.settings.get("for later")


@pytest.mark.slow
def test_a_choice_that_nothing_reads_is_told(quick):
    for name in "Cr", "crossover_rate":
        with pytest.warns(UserWarning, match=rf"chooses '{name}', which no part reads.*'CR'"):
            quick(bowl, algorithm=DE(control=Chooses(name)), max_generations=1)
        with pytest.warns(UserWarning, match="no part reads"):
            jaxde.Restarts(DE(control=Chooses(name))).init(0, BOX)
    for name in "CR", "for later":
        DE(control=Chooses(name)).init(0, BOX)


@pytest.mark.slow
def test_parts_that_lack_what_they_need(quick):
    own = jaxde.SaDE(population_size=20, mutation=operators.Differential())
    assert quick(bowl, algorithm=own, target=1e-4).success
    hidden = operators.CurrentToPBest()
    with pytest.raises(ValueError, match=r"CurrentToPBest has a memory.*a function hides it"):
        quick(bowl, algorithm=DE(mutation=lambda draws, pool: hidden(draws, pool)))
    with pytest.raises(ValueError, match=r"settings\['pace'\], which no part before it chooses"):
        quick(bowl, algorithm=DE(mutation=lambda draws, pool: pool.settings["pace"]))


@pytest.mark.slow
def test_a_sweep_over_what_the_algorithm_ignores():
    grid, options = {"F": [0.4, 0.8], "CR": [0.1, 0.9]}, {"trials": 1, "max_generations": 1}
    with pytest.raises(ValueError, match="ignores CR and F"):
        stats.sweep(bowl, BOX, grid, algorithm=jaxde.SHADE(), **options)
    with pytest.warns(UserWarning, match="ignores CR"):
        stats.sweep(bowl, BOX, grid, algorithm=DE("rand/1/none"), **options)
