"""The example of an algorithm that is no DE gets all that the library offers."""

import ast
import pathlib
import subprocess
import sys

import chex
import evolution_strategy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evolution_strategy import EvolutionStrategy

import jaxde
from jaxde import Outcome, extend, operators, problems, stop

SOURCE = pathlib.Path(evolution_strategy.__file__).read_text()
ES = EvolutionStrategy()
BOX = [(-5, 5)] * 3


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def fenced(x):
    """The optimum is (0, 1, 1), with cost 1."""
    return Outcome(bowl(x), inequality=x[0])


def run(algorithm=ES, fun=bowl, **options):
    return jaxde.minimize(fun, BOX, algorithm=algorithm, **options)


def test_it_imports_public_names_alone():
    public = {"jaxde.extend": extend.__all__, "jaxde.operators": operators.__all__}
    for node in ast.walk(ast.parse(SOURCE)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxde"):
            assert {alias.name for alias in node.names} <= set(public[node.module])


@pytest.mark.slow
def test_mypy_accepts_it_and_rejects_it_without_any_one_method(tmp_path):
    methods = "sizes", "begin", "propose", "update"
    # As --strict, which would not share the cache of the project's own check.
    strict = "# mypy: disallow-any-generics, disallow-untyped-calls, warn-return-any\n"
    (tmp_path / "whole.py").write_text(strict + SOURCE)
    for name in methods:
        (tmp_path / f"no_{name}.py").write_text(SOURCE.replace(f"def {name}(", "def other("))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(tmp_path)]
    root = pathlib.Path(jaxde.__file__).parents[1]
    output = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    errors = sorted(line for line in output.splitlines() if ": error:" in line)
    assert len(errors) == len(methods), output
    for name, error in zip(sorted(methods), errors, strict=True):
        assert f"no_{name}.py" in error and f'abstract attribute "{name}"' in error


@pytest.mark.slow
def test_a_batch_solves_a_curved_valley():
    problem = problems.rosenbrock(3)
    runs = jaxde.minimize(problem.fun, problem.space, algorithm=ES, target=1e-6, trials=64)
    assert runs.success.mean() > 0.85
    assert jaxde.stats.aes(runs).value < 4000
    assert len(set(runs.nfev.tolist())) > 10


@pytest.mark.slow
def test_restarts_find_the_deeper_valley():
    def valleys(x):
        return jnp.minimum(jnp.sum((x + 1) ** 2) + 1, 2 * jnp.sum((x - 2) ** 2))

    options = {"fun": valleys, "trials": 128, "max_evaluations": 20_000, "target": 1e-4}
    once, again = run(**options), run(jaxde.Restarts(ES), **options)
    assert once.success.mean() < 0.6 and again.success.mean() > once.success.mean() + 0.25


@pytest.mark.slow
def test_migrants_draw_the_islands_to_the_deeper_valley():
    def valleys(x):
        return jnp.minimum((x[0] + 3) ** 2, (x[0] - 3) ** 2 - 1e-3)

    def in_the_deeper(migrants):
        islands = jaxde.Islands(ES, 4, every=40, migrants=migrants, topology="full")
        runs = run(islands, valleys, trials=128, max_generations=100)
        return np.mean(runs.population[..., 0] > 0)

    assert in_the_deeper(12) > in_the_deeper(0) + 0.15


@pytest.mark.slow
@pytest.mark.core
def test_all_at_once_and_resumed_from_a_file(tmp_path):
    algorithm = jaxde.Islands(jaxde.Restarts(ES), 2, every=20)
    options = {"fun": fenced, "trials": 8, "max_generations": 400, "history": True}
    unbroken = run(algorithm, **options)
    np.testing.assert_allclose(unbroken.x, [[0, 1, 1]] * 8, atol=0.02)
    assert unbroken.success.all() and unbroken.state.search.islands.memory.restarts.sum() >= 8
    assert set(unbroken.history) == {"best", "violation", "nfev", "spread", "acceptance"}

    path = tmp_path / "run.npz"
    cut = run(algorithm, checkpoint=path, callback=lambda so_far: so_far.nit >= 30, **options)
    assert (cut.nit == 30).all()
    chex.assert_trees_all_equal(jaxde.load(path), cut.state)
    chex.assert_trees_all_equal(run(algorithm, checkpoint=path, **options), unbroken)
    with pytest.raises(ValueError, match=r"rate is 0.5 there and 0.25 here"):
        run(
            jaxde.Islands(jaxde.Restarts(ES.replace(rate=0.25)), 2, every=20),
            checkpoint=path,
            **options,
        )


@pytest.mark.slow
@pytest.mark.parametrize("rule", [stop.Converged(), stop.Stalled(10), stop.Spread(1e-6)])
def test_stopping_rules_fire_at_the_optimum(rule):
    runs = run(stop=rule, trials=8)
    assert (runs.nfev < 10_000).all() and (runs.fun < 1e-5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        jaxde.Alternating(ES, jaxde.DE(population_size=16), generations=(5, 1)),
        jaxde.TimeAveraged(jaxde.Reevaluated(ES)),
        jaxde.Repeated(ES, 2),
        jaxde.Staggered(ES, 2, every=200),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_the_other_wrappers_take_it(algorithm):
    assert np.median(run(algorithm, max_generations=150, trials=8).fun) < 1e-5


@pytest.mark.slow
def test_a_buffer_takes_its_costs_in_any_order():
    buffer, order = jaxde.Buffer(ES, ES.init(0, BOX)), np.random.default_rng(0)
    out = [buffer.ask() for _ in range(5)]
    for _ in range(3000):
        ticket, x = out.pop(order.integers(len(out)))
        buffer.tell(ticket, np.sum((x - 1) ** 2))
        out.append(buffer.ask())
    assert buffer.state.nfev == 3000 and buffer.state.fun < 1e-3
    buffer.tell(out.pop()[0], -7.0)
    assert (buffer.state.nfev, buffer.state.fun) == (3001, -7)
    with pytest.raises(ValueError, match="one number"):
        buffer.tell(out[0][0], [1.0, 2.0])


@pytest.mark.slow
def test_pareto_takes_it_only_if_it_says_that_it_keeps_a_front():
    class ForFronts(EvolutionStrategy):
        keeps_front = True

    def costs(x):
        return x[0] ** 2, (x[0] - 2) ** 2

    with pytest.raises(ValueError, match="must keep a front; got EvolutionStrategy"):
        jaxde.pareto(costs, BOX, algorithm=jaxde.Islands(ES))
    front = jaxde.pareto(costs, BOX, algorithm=ForFronts(), max_generations=10)
    assert front.success and (abs(front.x[front.mask, 0] - 1) < 1.2).all()


def test_a_lone_member_is_not_taken_for_a_converged_population():
    class OnePlusOne(EvolutionStrategy):
        def update(self, draws, context, search, proposal, outcome):
            candidates = extend.Members(proposal.x, outcome)
            won = candidates.fitness.beats(search.fitness)[0]
            memory = search.memory * jnp.where(won, 1.5, 0.9)
            return search.updated(candidates, candidates.fittest(1, search.members), memory)

    assert np.median(run(OnePlusOne(1), trials=16).fun) < 1e-8


def test_the_counts_of_a_generation():
    def members(*costs):
        return extend.Members(jnp.array(costs)[:, None], Outcome(jnp.array(costs)))

    old, new = members(1.0, 3.0, 5.0), members(2.0, 5.0, 9.0)
    first = extend.Population.first(old.x, old.outcome, None, ()).updated(old, new, ())
    assert first.report.counts.tolist() == [0, 0, 0] and first.members.cost.tolist() == [1, 3, 5]
    second = first.updated(new, new.fittest(3, old), ())
    assert second.members.cost.tolist() == [1, 2, 3] and second.made == 6
    assert second.report.counts.tolist() == [3, 2, 2]


def test_a_proposal_is_clipped_and_holds_no_nan():
    state = EvolutionStrategy(2).init(0, BOX)
    search = state.search.replace(made=jnp.int32(2))
    x = search.proposal(state.context, jnp.array([[9, -9, jnp.nan], [0, jnp.inf, 1]])).x
    kept = search.members.x
    np.testing.assert_array_equal(x, [[5, -5, kept[0, 2]], [0, kept[1, 1], 1]])


def changed(**methods):
    return type("Faulty", (EvolutionStrategy,), methods)()


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"begin": lambda *_: {"x": 1}}, r"begin returns must be .* Population.first"),
        ({"sizes": lambda *_: extend.Sizes(5)}, r"shape \(5, 3\); got shape \(16, 3\)"),
        ({"propose": lambda _, d, c, s: s.members.x}, r"search.proposal\(...\)"),
        ({"propose": lambda _, d, c, s: s.proposal(c, s.members.x[0])}, r"got shape \(3,\)"),
        ({"update": lambda _, d, c, s, p, o: s}, r"must return search.updated"),
        (
            {"update": lambda _, d, c, s, p, o: s.updated(s.members, s.members, 0)},
            r"search.memory: float32.3, 3.* became",
        ),
        ({"update": jaxde.Algorithm.update}, r"Faulty must define update\(self, draws, context"),
    ],
)
def test_a_broken_contract_is_named_before_the_run(methods, words):
    for algorithm in changed(**methods), jaxde.Restarts(changed(**methods)):
        with pytest.raises((TypeError, ValueError), match=words):
            run(algorithm)


def test_a_proposal_that_ignores_the_box_is_warned_of():
    def propose(self, draws, context, search):
        z = draws.normal(search.members.x.shape)
        return extend.Proposal(search.members.x + z, notes=z)

    with pytest.warns(UserWarning, match="Faulty.propose ignores the bounds"):
        jax.eval_shape(lambda: changed(propose=propose).init(0, BOX))


def test_a_size_that_is_not_static_is_explained():
    class Loose(EvolutionStrategy):
        population_size: int = 16

    with pytest.raises(TypeError, match=r"static\(default="):
        run(Loose())


def test_a_setting_that_is_overridden_without_an_annotation_is_warned_of():
    with pytest.warns(UserWarning, match="Faulty.rate has no effect"):
        assert changed(rate=0.1).rate == 0.5


def test_a_verdict_that_is_no_bool_is_refused():
    class Forgetful(extend.Rule):
        def check(self, memory, context, before, after):
            return memory, after.members.cost.min()

    for rule in Forgetful(), jaxde.stop.Converged() | Forgetful():
        with pytest.raises(TypeError, match=r"Forgetful\.check must give one bool"):
            run(stop=rule)
