import io
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxde
from jaxde import DE, Outcome, Real, minimize, on_host, operators, stats
from jaxde._objective.program import lift

BOX = [(-5, 5)] * 2


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
def test_a_comparison_is_no_constraint(run):
    def fun(x):
        return Outcome(bowl(x), inequality=x[0] > 1)

    x, state = run.algorithm.ask(run.algorithm.init(0, BOX))
    buffer = jaxde.Buffer(run.algorithm, run.algorithm.init(0, BOX))
    for call in [
        lambda: run(fun, max_generations=1),
        lambda: run(fun, max_generations=1),
        lambda: run(on_host(fun), max_generations=1),
        lambda: run.pareto(lambda x: Outcome(x, equality=x[0] == 1), BOX),
        lambda: run.algorithm.tell(state, jax.vmap(fun)(x)),
        lambda: buffer.tell(buffer.ask()[0], Outcome(1.0, True)),
    ]:
        with pytest.raises(TypeError, match=r"A constraint is a number, (at most )?0 if met"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("x0", [None, [0.0, 0.0]])
def test_every_given_point_is_evaluated_and_the_best_stay(x0):
    points = np.random.default_rng(0).uniform(-5, 5, (40, 2)).astype(np.float32)

    def needle(x):
        return bowl(x) - 100 * (jnp.abs(x - points[-1]).max() < 1e-4)

    algorithm = jaxde.Auto(start=operators.Given(points))
    result = minimize(needle, BOX, algorithm=algorithm, x0=x0, max_generations=10)
    assert result.fun < -50 and result.state.costs.min() == result.fun


@pytest.mark.slow
def test_x0_takes_no_given_points_place(run):
    algorithm = run.algorithm.replace(start=operators.Given([[1.0, 1.0], [2.0, 2.0]]))
    first = algorithm.init(0, BOX, x0=[3, 3]).population[:3, 0]
    assert sorted(first.tolist()) == [1, 2, 3]


@pytest.mark.parametrize("recipe", [jaxde.SHADE, jaxde.JDE, jaxde.JADE, jaxde.Auto])
def test_a_control_that_chooses_neither_f_nor_cr_keeps_a_recipes_adaptation(recipe):
    def controls(*parts):
        return recipe(control=parts).all_within()[-1].control

    assert len(controls(operators.Auxiliary())) == 2
    assert len(controls(operators.Auxiliary(), operators.SuccessHistory())) == 2


@pytest.mark.slow
def test_an_f_that_a_control_replaces_is_told(run):
    with pytest.warns(UserWarning, match="F has no effect"):
        run(bowl, algorithm=jaxde.SHADE().replace(F=0.3), max_generations=1)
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
def test_a_choice_that_nothing_reads_is_told(run):
    for name in "Cr", "crossover_rate":
        with pytest.warns(UserWarning, match=rf"chooses '{name}', which no part reads.*'CR'"):
            run(bowl, algorithm=DE(control=Chooses(name)), max_generations=1)
        with pytest.warns(UserWarning, match="no part reads"):
            jaxde.Restarts(DE(control=Chooses(name))).init(0, BOX)
    for name in "CR", "for later":
        DE(control=Chooses(name)).init(0, BOX)


@pytest.mark.slow
def test_parts_that_lack_what_they_need(run):
    own = jaxde.SaDE(population_size=20, mutation=operators.Differential())
    assert run(bowl, algorithm=own, target=1e-4).success
    hidden = operators.CurrentToPBest()
    with pytest.raises(ValueError, match=r"CurrentToPBest has a memory.*a function hides it"):
        run(bowl, algorithm=DE(mutation=lambda draws, pool: hidden(draws, pool)))
    with pytest.raises(ValueError, match=r"settings\['pace'\], which no part before it chooses"):
        run(bowl, algorithm=DE(mutation=lambda draws, pool: pool.settings["pace"]))


@pytest.mark.slow
def test_a_sweep_over_what_the_algorithm_ignores():
    grid, options = {"F": [0.4, 0.8], "CR": [0.1, 0.9]}, {"trials": 1, "max_generations": 1}
    with pytest.raises(ValueError, match="ignores CR and F"):
        stats.sweep(bowl, BOX, grid, algorithm=jaxde.SHADE(), **options)
    with pytest.warns(UserWarning, match="ignores CR"):
        stats.sweep(bowl, BOX, grid, algorithm=DE("rand/1/none"), **options)


@pytest.mark.slow
def test_the_spread_of_islands_is_that_of_their_living_members():
    runs = minimize(
        bowl, BOX, algorithm=jaxde.Islands(jaxde.Auto(), 2), max_generations=20, trials=2
    )
    for k in range(2):
        search = jax.tree.map(lambda a: a[k], runs.state).search  # noqa: B023
        x = np.asarray(search.members.x)[np.asarray(search.alive)]
        distances = [np.abs(a - b).mean() / 10 for a, b in itertools.combinations(x, 2)]
        assert len(x) == 24
        assert stats.diversity(runs)[k] == pytest.approx(np.mean(distances), rel=1e-4)
        radius = np.linalg.norm(x - x.mean(axis=0), axis=1).max()
        assert stats.p_measure(runs)[k] == pytest.approx(radius, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [jaxde.LSHADE(population_size=6), jaxde.GridSearch()])
def test_a_plan_by_the_budget_cannot_follow_the_clock(run, algorithm):
    with pytest.raises(ValueError, match=r"plans by its budget.*max_evaluations"):
        run(bowl, algorithm=algorithm, max_seconds=0)
    run(bowl, max_seconds=0)


@pytest.mark.slow
def test_what_a_callback_returns_by_the_way_ends_no_run(run):
    file = io.StringIO()
    with pytest.warns(UserWarning, match="type int, which is ignored. Return True"):
        result = run(bowl, callback=lambda r: file.write(f"{r.fun}\n"), max_generations=5)
    assert result.nit == 5
    for answer in 1, np.ones(2), {"saved": True}, (None, True):
        with pytest.warns(UserWarning, match="which is ignored"):
            assert run(bowl, callback=lambda r, answer=answer: answer, max_generations=5).nit == 5
    for answer in (None, None), np.False_, []:
        assert run(bowl, callback=lambda r, answer=answer: answer, max_generations=5).nit == 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_trials_do_not_depend_on_their_groups_with_any_kind_of_key(run, kind):
    options = {"key": jax.random.key(0, impl=kind), "max_generations": 0}
    whole, grouped = (run(bowl, trials=4, group_size=n, **options).population for n in (None, 2))
    np.testing.assert_allclose(whole, grouped, atol=1e-6)
    np.testing.assert_allclose(whole[0], run(bowl, **options).population, atol=1e-6)


@pytest.mark.slow
def test_a_polish_takes_a_step_or_says_that_it_cannot(run):
    result = run(bowl, polish=optax.lbfgs(), max_evaluations=200)
    assert result.fun < 1e-8 and result.nfev <= 200
    for polish, fun in (optax.lbfgs(), bowl), (True, on_host(bowl)):
        with pytest.raises(ValueError, match=r"for one step.*max_evaluations"):
            run(fun, jaxde.Real(-5, 5, 6), polish=polish, max_evaluations=50)


@pytest.mark.slow
def test_optimizers_that_need_more_than_a_gradient(run):
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True)
    for optimizer in optax.lookahead(optax.sgd(0.1), 2, 0.5), sam:
        with pytest.raises(ValueError, match=r"cannot use this optimizer.*optax.adam"):
            run(bowl, polish=optimizer)
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))
    assert run(bowl, polish=sam, max_generations=0).fun < 1e-6


@pytest.mark.parametrize("solve", [minimize, jaxde.pareto])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("seed", "key="),
        ("maxiter", "max_generations="),
        ("bounds", "space"),
        ("integrality", "Integer"),
        ("maximize", "negate the cost"),
        ("max_evaluation", "Did you mean max_evaluations"),
    ],
)
def test_the_arguments_of_other_optimizers(solve, name, words):
    with pytest.raises(TypeError, match=words):
        solve(bowl, **{name: 1})


@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])
def test_a_function_that_wants_a_key(run, wrap):
    with pytest.raises(TypeError, match=r"called as fun\(x\).*'key'.*jaxde.noisy"):
        run(wrap(lambda x, key: bowl(x)))


def test_a_models_parameters_as_the_space(run):
    params = {"layer": {"bias": np.full(3, 0.125), "kernel": np.full((30, 30), 0.125)}}
    line = r"jax.tree.map\(lambda a: jaxde.Real\(-1, 1, shape=a.shape\)"
    for space, x0 in (params, None), (Real(-1, 1), params), ([(params["layer"]["kernel"],)], None):
        with pytest.raises((TypeError, ValueError), match=line) as raised:
            run(bowl, space, x0=x0)
        assert "0.125" not in str(raised.value)
        assert isinstance(space, list) or "['layer']['bias']" in str(raised.value)
    space = jax.tree.map(lambda a: Real(-1, 1, shape=a.shape), params)
    params["layer"]["kernel"][2, 7] = 3
    with pytest.raises(ValueError, match=r"x0\['layer'\]\['kernel'\] must lie.*3 at \[2, 7\]"):
        run(bowl, space, x0=params)


def test_bounds_may_be_zipped(run):
    assert run(bowl, zip([-5, -5], [5, 5], strict=True)).fun == run(bowl).fun


@pytest.mark.slow
def test_a_state_can_be_donated(run):
    step = jax.jit(lambda state: jaxde.step(run.algorithm, bowl, state), donate_argnums=0)
    for state in run.algorithm.init(0, BOX), run(bowl, max_generations=0).state:
        before = int(state.nfev)
        assert step(step(state)).nfev == before + 40


@pytest.mark.slow
def test_strict_dtype_promotion(run):
    with jax.numpy_dtype_promotion("strict"):
        result = minimize(bowl, BOX, history=True, polish=True, trials=2)
        assert result.best().fun < 1e-8 and stats.diversity(result).shape == (2,)
        assert run(on_host(bowl), target=1.0).success and run.pareto(lambda x: x, BOX).success
        x, state = run.algorithm.ask(run.algorithm.init(0, BOX))
        state = jaxde.step(run.algorithm, bowl, run.algorithm.tell(state, x[:, 0]))
        assert state.nfev == 40
        assert jax.grad(lambda c: run(lambda x: bowl(x - c)).x[0])(1.0) == pytest.approx(1)


@pytest.mark.slow
def test_a_failed_solve_names_its_remedy(run):
    import diffrax

    def fun(x):
        term, steps = (
            diffrax.ODETerm(lambda t, y, _: -1e3 * x[0] * y),
            diffrax.PIDController(1e-6, 1e-6),
        )
        solve = diffrax.diffeqsolve
        return solve(
            term, diffrax.Heun(), 0, 1, None, 1.0, stepsize_controller=steps, max_steps=9
        ).ys[0]

    with pytest.raises(RuntimeError) as raised:
        run(fun)
    assert "throw=False" in "".join(raised.value.__notes__)


@pytest.mark.slow
def test_many_scalar_variables_run_as_one_vector(run, tmp_path):
    space = {f"x{k:02}": Real(-5, 5 + k) for k in range(40)}
    space |= {"y": jaxde.Integer(0, 3, 2), "z": jaxde.Integer(1, 2), "zz": jaxde.Permutation(3)}
    vector = Real(-5, 5 + np.arange(40)), jaxde.Integer([0, 0, 1], [3, 3, 2]), space["zz"]

    def fun(p):
        return bowl(jnp.hstack(jax.tree.leaves(p)))

    x0 = dict.fromkeys(space, 1) | {"y": [1, 1], "zz": [0, 1, 2]}
    options = {"trials": 2, "checkpoint": tmp_path / "run.npz"}
    run(fun, space, x0=x0, max_generations=2, **options)
    result = run(fun, space, max_generations=4, **options)
    plain = run(fun, vector, x0=(np.ones(40), np.ones(3), [0, 1, 2]), max_generations=4, trials=2)
    assert result.x["x07"].shape == (2,) and result.population["y"].shape == (2, 20, 2)
    np.testing.assert_allclose(result.population["x07"], plain.population[0][..., 7], atol=1e-5)
    np.testing.assert_array_equal(result.population["z"], plain.population[1][..., 2])
    assert len(jax.tree.leaves(jaxde.load(options["checkpoint"]).space)) == 84
    np.testing.assert_array_equal(result.state.x["x39"], result.x["x39"])
    front = run.pareto(lambda p: (p["x00"], fun(p)), space, max_generations=1)
    np.testing.assert_array_equal(front.x["x00"], front.fun[:, 0])


@pytest.mark.parametrize(
    "join",
    [jnp.stack, jnp.array, jnp.hstack, lambda pieces: ravel_pytree(pieces)[0]],
)
def test_pieces_that_are_joined_again_are_one_gather(join):
    def fun(x):
        pieces = [piece.reshape(()) for piece in jnp.split(x, 100)]
        return join(pieces[::-2]) * 2, join([pieces[3], pieces[4] + 1])

    x = jnp.arange(100.0)
    traced = lift(fun, (x,))
    assert len(traced.program.jaxpr.eqns) < 20
    np.testing.assert_array_equal(np.concatenate(traced(x)), np.concatenate(fun(x)))


class Upside(DE):
    def tell(self, state, costs):
        return super().tell(state, costs.replace(cost=-costs.cost))


class Shifted(DE):
    def ask(self, state):
        candidates, state = super().ask(state)
        return candidates + 1, state


@pytest.mark.slow
def test_the_loop_calls_an_algorithms_own_ask_and_tell(run):
    for algorithm, best in (Upside(), -5), (Shifted(), 0):
        result = run(bowl, algorithm=algorithm, max_generations=60)
        np.testing.assert_allclose(result.x, best, atol=1e-2)


def test_an_ask_or_a_tell_that_a_wrapper_passes_over_is_told():
    for wrap in jaxde.Restarts, lambda a: jaxde.Islands(a, 2), lambda a: jaxde.Alternating(a, DE()):
        with pytest.warns(UserWarning, match="Shifted.ask has no effect.*propose"):
            wrap(Shifted())
        with pytest.warns(UserWarning, match="Upside.tell has no effect.*update"):
            wrap(Upside())


class FirstHalf(operators.Resize):
    def least(self, rows, dimension):
        return rows // 2

    def __call__(self, pool):
        return pool.capacity // 2

    def survivors(self, pool, size):
        return pool.members


@pytest.mark.slow
def test_given_points_leave_a_resize_its_own_survivors(run):
    points = np.linspace([-5, -5], [1, 1], 20)
    algorithm = run.algorithm.replace(start=operators.Given(points), resize=FirstHalf())
    result = run(bowl, algorithm=algorithm, max_generations=0)
    np.testing.assert_allclose(result.population[:10], points[:10], rtol=1e-6)
