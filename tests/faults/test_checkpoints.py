import json
import pathlib
import runpy
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxde
from jaxde import Outcome, on_host

BOX = [(-5, 5)] * 2
FILES = pathlib.Path(__file__).parents[1] / "runs" / "files"
MAKE = runpy.run_path(str(FILES / "make.py"))
BOTH_WAYS = pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def from_file(x, name):
    return bowl(x, np.loadtxt(name))


@pytest.mark.slow
@BOTH_WAYS
def test_other_args_are_refused(run, path, wrap):
    for name, text in ("a.csv", "1 1"), ("b.csv", "3 3"):
        path.with_name(name).write_text(text)
    run(wrap(from_file), args=(str(path.with_name("a.csv")),), checkpoint=path, max_generations=3)
    with pytest.raises(ValueError, match=r"args\[0\] is .*a.csv.* there.*x0="):
        run(wrap(from_file), args=(str(path.with_name("b.csv")),), checkpoint=path)
    path.unlink()
    run(wrap(bowl), checkpoint=path, max_generations=3)
    with pytest.raises(ValueError, match=r"args.*x0="):
        run(wrap(bowl), args=(3.0,), checkpoint=path)


@pytest.mark.slow
@BOTH_WAYS
def test_another_function_is_refused_and_the_same_one_rewritten_is_not(run, path, wrap):
    center = 1.0

    def fun(x):
        return bowl(x, center)

    first = run(wrap(fun), checkpoint=path)
    before = path.read_bytes()
    # The second agrees with the first at the optimum, where all the members are.
    for other in lambda x: bowl(x, 3.0), lambda x: bowl(x) ** 2, lambda x: abs(x).sum():
        with pytest.raises(ValueError, match=r"another objective.*x0="):
            run(wrap(other), checkpoint=path)
    center = 1.01
    with pytest.raises(ValueError, match="another objective"):
        run(wrap(fun), checkpoint=path)
    assert path.read_bytes() == before
    assert run(wrap(lambda x: ((x - 1) * (x - 1)).sum()), checkpoint=path).nfev == first.nfev


@pytest.mark.slow
def test_so_it_is_for_a_front(run, path):
    run.pareto(lambda x: (bowl(x), x[0]), BOX, checkpoint=path)
    with pytest.raises(ValueError, match="another objective"):
        run.pareto(lambda x: (bowl(x), x[1]), BOX, checkpoint=path)


@pytest.mark.slow
def test_a_count_of_calls_is_no_part_of_the_objective(run, path):
    calls = [0]

    def fun(x, log):
        calls[0] += 1
        log.append(1)
        return bowl(x)

    log = []
    run(on_host(fun), args=(log,), checkpoint=path, max_generations=2)
    assert run(on_host(fun), args=(log,), checkpoint=path, max_generations=4).nfev == calls[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun", [bowl, jaxde.noisy(lambda x, key: bowl(x) + jax.random.normal(key))]
)
def test_another_version_of_jax_traces_the_same_program_otherwise(run, path, fun):
    run(fun, checkpoint=path, max_generations=3)
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    header["run"]["objective"]["trace"] = {"jax": "0.0.1", "program": "other", "data": "other"}
    np.savez(path, **(arrays | {"header": np.bytes_(json.dumps(header))}))
    assert run(fun, checkpoint=path, max_generations=5).nit == 5


@pytest.mark.slow
def test_a_file_of_the_first_release_knows_its_objective_by_its_costs(path):
    shutil.copy(FILES / "de-version-1.npz", path)
    options = MAKE["CALLS"]["de"] | {"checkpoint": path, "max_generations": 9}
    with pytest.raises(ValueError, match="another objective: a point whose cost was"):
        jaxde.minimize(lambda p: MAKE["bowl"](p) + p["point"][0], MAKE["SPACE"], **options)
    on_the_host = on_host(lambda p: bowl(p["point"]) + p["steps"])
    assert jaxde.minimize(on_the_host, MAKE["SPACE"], **options).fun.dtype == np.float32


@pytest.mark.slow
def test_another_schedule_is_refused(run, path):
    def with_schedule(end):
        algorithm = run.algorithm.replace(F=optax.linear_schedule(0.9, end, 50))
        return run(bowl, algorithm=algorithm, checkpoint=path, max_generations=3)

    assert with_schedule(0.5).fun == with_schedule(0.5).fun
    with pytest.raises(ValueError, match=r"another algorithm: algorithm.F in generations.*x0="):
        with_schedule(0.4)


@pytest.mark.slow
def test_a_state_with_another_objectives_costs_is_told(run):
    state = run(bowl, max_generations=5).state
    with pytest.warns(UserWarning, match="state is from another objective.*x0="):
        run(bowl, args=(3.0,), state=state, max_generations=6)


@pytest.mark.slow
def test_a_run_in_float64_goes_on_in_it(run, path):
    options = {"checkpoint": path, "args": (1 + 1e-9,)}
    run(bowl, dtype="float64", max_generations=5, **options)
    np.testing.assert_allclose(run(bowl, **options).x, 1 + 1e-9, rtol=1e-11)


def test_the_home_folder(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = run(bowl, checkpoint="~/run.npz", max_generations=1)
    assert (tmp_path / "run.npz").exists() and jaxde.load("~/run.npz").fun == result.fun


def limited(x):
    return Outcome(bowl(x), inequality=jnp.array([2 - x[0], x[1] - 4]), aux=x[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "fun", "best"), [(jaxde.Auto(), bowl, 1), (jaxde.DE(), limited, 2)]
)
def test_minimize_and_ask_and_tell_take_over_from_each_other(path, algorithm, fun, best):
    result = jaxde.minimize(fun, BOX, algorithm=algorithm, checkpoint=path, max_generations=3)
    fresh = algorithm.init(0, BOX)
    with pytest.raises(ValueError, match="another algorithm"):
        jaxde.load(path, like=jaxde.SHADE(population_size=20).init(0, BOX))

    @jax.jit
    def by_hand(state):
        x, state = algorithm.ask(state)
        told = jax.vmap(fun)(x)
        return algorithm.tell(
            state, told.replace(aux=None) if state.summed and fun is limited else told
        )

    assert by_hand(jaxde.load(path, like=fresh)).nfev > result.nfev
    result = jaxde.minimize(fun, BOX, algorithm=algorithm, state=by_hand(fresh), max_generations=99)
    assert result.x[0] == pytest.approx(best, abs=1e-2)
    assert by_hand(result.state).generation == 101


def test_on_the_host_the_best_point_is_tried_too(run, path):
    run(on_host(lambda x: bowl(x) + 0 * (bowl(x) < 1e-3)), checkpoint=path, max_generations=60)
    with pytest.raises(ValueError, match="another objective"):
        run(on_host(lambda x: bowl(x) + 9 * (bowl(x) < 1e-3)), checkpoint=path)


def test_data_in_an_array_that_fun_writes_to(run, path):
    work = np.ones(3)

    def fun(x):
        work[:2] = x
        return bowl(work[:2], work[2])

    for generations in 3, 5:
        assert run(on_host(fun), checkpoint=path, max_generations=generations).nit == generations
    work[2] = 3
    with pytest.raises(ValueError, match="another objective"):
        run(on_host(fun), checkpoint=path)


def test_a_stochastic_simulator_with_a_new_scratch_folder_goes_on(run, path):
    def simulator(folder):
        return on_host(lambda x: bowl(x) + np.random.default_rng().normal() + 0 * len(folder))

    run(simulator("job-1"), checkpoint=path, max_generations=3)
    with pytest.warns(UserWarning, match="fun.folder is 'job-1' there"):
        assert run(simulator("job-2"), checkpoint=path, max_generations=5).nit == 5


@pytest.mark.slow
def test_the_same_numbers_in_another_order(run, path):
    def fun(centers, weights):
        return lambda x: sum(w * bowl(x, c) for c, w in zip(centers, weights, strict=True))

    run(fun([0.1, 0.7], [2.0, 3.0]), checkpoint=path, max_generations=3)
    with pytest.raises(ValueError, match="another objective"):
        run(fun([0.7, 0.1], [2.0, 3.0]), checkpoint=path)
    assert run(fun([0.7, 0.1], [3.0, 2.0]), checkpoint=path, max_generations=5).nit == 5


@pytest.mark.slow
def test_another_tolerance_is_another_objective(run, tmp_path):
    def within(tolerance):
        return lambda x: Outcome(jnp.sum((x - 1) ** 2), equality=x[0], tolerance=tolerance)

    options = {"checkpoint": tmp_path / "run.npz", "max_generations": 5}
    assert run(within(1.0), **options).fun == run(within(1), **options).fun
    with pytest.raises(ValueError, match=r"tolerance of the equalities is 1 there and 0\.001"):
        run(within(0.001), **options)


class Paired(jaxde.RandomSearch):
    """No DE, and its memory is a tuple."""

    def begin(self, draws, context, example, x0):
        return super().begin(draws, context, example, x0).replace(memory=(jnp.ones(2), jnp.ones(3)))


@pytest.mark.slow
def test_a_tuple_of_memories_need_not_begin_with_a_constraint_rule(path):
    jaxde.save(path, Paired().init(0, BOX, outcome=0.0))
    like = Paired().init(0, BOX)
    assert len(jaxde.load(path, like=like).search.memory) == 2
    other = like.replace(search=like.search.replace(memory=(jnp.ones(2), jnp.ones(4))))
    with pytest.raises(ValueError, match="another algorithm"):
        jaxde.load(path, like=other)
