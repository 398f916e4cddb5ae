"""Stored work resumes with its own objective alone, and harms no other file."""

import json
import os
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
FILES = pathlib.Path(__file__).with_name("files")
MAKE = runpy.run_path(str(FILES / "make.py"))
BOTH_WAYS = pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def run(plain):
    return plain.run


@pytest.fixture(params=["state", "checkpoint"])
def resume(request, plain, path):
    """Runs ten generations of an objective, and gives a function that takes that run further."""

    def start(fun, **options):
        first = plain.run(fun, max_generations=10, checkpoint=path, **options)
        options |= {"state": first.state} if request.param == "state" else {"checkpoint": path}
        return lambda fun: plain.run(fun, max_generations=12, **options)

    return start


def under_another_jax(path):
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    header["run"]["objective"]["trace"] |= {"jax": "0.0.1", "program": "other", "data": "other"}
    np.savez(path, **(arrays | {"header": np.bytes_(json.dumps(header))}))


def shaken(center):
    return jaxde.noisy(lambda x, key: bowl(x, center) + jax.random.normal(key))


def seeded(center):
    def fun(x, key):
        return bowl(x, center) + np.random.default_rng(key).normal()

    return on_host(jaxde.noisy(fun))


def drifting(center):
    return jaxde.dynamic(lambda x, generation: bowl(x, center + 0.1 * generation))


def fenced(limit):
    return lambda x: Outcome(bowl(x), inequality=x[0] - 10 * limit)


def from_file(x, name):
    return bowl(x, np.loadtxt(name))


@pytest.mark.slow
@BOTH_WAYS
def test_other_args_are_refused(run, path, wrap):
    for name, text in ("a.csv", "1 1 1"), ("b.csv", "3 3 3"):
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
def test_another_function_is_refused_and_leaves_the_file(run, path, wrap):
    center = 1.0

    def fun(x):
        return bowl(x, center)

    run(wrap(fun), checkpoint=path)
    before = path.read_bytes()
    # The second agrees with the first at the optimum, where all the members are.
    for other in lambda x: bowl(x, 3.0), lambda x: bowl(x) ** 2, lambda x: abs(x).sum():
        with pytest.raises(ValueError, match=r"another objective.*x0="):
            run(wrap(other), checkpoint=path)
    center = 1.01
    with pytest.raises(ValueError, match="another objective"):
        run(wrap(fun), checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_so_it_is_for_a_front(path):
    options = {"algorithm": jaxde.GDE3(population_size=20), "max_generations": 5}
    state = jaxde.pareto(lambda x: (bowl(x), x[0]), BOX, checkpoint=path, **options).state
    for start in {"checkpoint": path}, {"state": state}:
        with pytest.raises(ValueError, match="another objective"):  # the sum is the same
            jaxde.pareto(lambda x: (x[0], bowl(x)), BOX, **options, **start)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective",
    [
        lambda center: lambda x: bowl(x, center),
        lambda center: on_host(lambda x: 1e6 + bowl(x, center)),
        lambda center: lambda x: Outcome(bowl(x), aux=x * center),
        fenced,
        shaken,
        seeded,
        drifting,
    ],
    ids=["compiled", "host", "aux", "idle constraint", "noisy", "noisy host", "dynamic"],
)
def test_a_small_change_is_refused_and_none_resumes_as_if_unbroken(resume, run, same, objective):
    further = resume(objective(1.0), estimate=False)
    with pytest.raises(ValueError, match=r"another objective.*x0="):
        further(objective(1.01))
    unbroken = run(objective(1.0), max_generations=12, estimate=False)
    same(further(objective(1.0)).state, unbroken.state)


@pytest.mark.slow
@pytest.mark.parametrize("trials", [None, 2])
def test_a_simulator_resumes_for_three_calls_until_its_file_changes(resume, tmp_path, trials):
    def fun(x):
        calls.append(x)
        return from_file(x, data)

    (data := tmp_path / "data").write_text("1 1 1")
    calls, log = [], tmp_path / "log"
    further = resume(hosted := on_host(fun, log=log), trials=trials)
    nfev = further(hosted).nfev.sum()
    assert len(calls) == nfev + 3 and len(log.read_text().splitlines()) == nfev
    data.write_text("1 1 1.001")
    with pytest.raises(ValueError, match="another objective: a point whose cost was"):
        further(hosted)
    assert len(calls) <= nfev + 3 + 14


@pytest.mark.slow
def test_a_file_behind_a_callback_is_seen(resume, tmp_path):
    def fun(x):
        center = jax.pure_callback(lambda: np.loadtxt(data, np.float32), jnp.zeros(3))
        return bowl(x, center)

    (data := tmp_path / "data").write_text("1 1 1")
    further = resume(fun)
    assert further(fun).nit == 12
    data.write_text("1 1 2")
    with pytest.raises(ValueError, match="another objective"):
        further(fun)


def test_a_simulator_with_noise_of_its_own_is_known_by_its_spread(resume):
    def simulator(center):
        return on_host(lambda x: bowl(x, center) + 0.01 * noise.normal())

    noise = np.random.default_rng(0)
    further = resume(simulator(1))
    with pytest.raises(ValueError, match="another objective"):
        further(simulator(3))
    assert further(simulator(1)).nit == 12


@pytest.mark.slow
def test_a_batch_may_draw_all_its_noise_from_one_key(resume):
    def simulator(offset):
        def fun(x, keys):
            noise = np.random.default_rng(keys[0]).normal(size=(4, len(x))).sum(axis=0)
            return offset + ((x - 1) ** 2).sum(axis=1) + noise

        return on_host(jaxde.batched(jaxde.noisy(fun)))

    further = resume(simulator(0), estimate=False)
    with pytest.raises(ValueError, match="another objective"):
        further(simulator(1000))
    assert further(simulator(0)).nit == 12


def test_a_simulator_may_be_rewritten_and_may_fail_now_and_then(resume):
    def flaky(x):
        if failures:
            raise failures.pop()
        return (x * x - 2 * x + 1).sum()

    failures = [LookupError] * 4
    assert resume(on_host(bowl))(on_host(flaky, catch=LookupError)).nit == 12


def test_a_simulator_that_gains_a_constraint_is_refused(resume):
    with pytest.raises(ValueError, match="another objective: fun now returns"):
        resume(on_host(bowl))(on_host(fenced(1)))


@pytest.mark.slow
def test_costs_that_differ_by_rounding_alone_resume(run):
    state = run(lambda x: bowl(x) + 100 - 100, max_generations=60).state
    assert run(lambda x: (bowl(x) + 50) + 50 - 100, state=state, max_generations=61).nit == 61


@pytest.mark.slow
def test_an_edit_that_changes_no_stored_cost_is_refused(run, path):
    run(bowl, checkpoint=path, max_generations=3)
    with pytest.raises(ValueError, match="another program"):
        run(lambda x: jnp.where(jnp.abs(x - 3).max() < 0.01, -9, bowl(x)), checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize("objective", [lambda center: lambda x: bowl(x, center), shaken])
def test_under_another_version_of_jax_the_costs_decide(run, path, objective):
    run(objective(1.0), checkpoint=path, max_generations=3, estimate=False)
    under_another_jax(path)
    with pytest.raises(ValueError, match="another objective: a point whose cost was"):
        run(objective(1.01), checkpoint=path, max_generations=5, estimate=False)
    assert run(objective(1.0), checkpoint=path, max_generations=5, estimate=False).nit == 5


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f))], ids=["", "jit"])
def test_under_a_transformation_another_objective_is_no_success(run, wrap, transform):
    options = {"dtype": "float32", "max_generations": 12}
    state = run(wrap(bowl), args=(1.0,), **options | {"max_generations": 10}).state
    further = transform(lambda center: run(wrap(bowl), args=(center,), state=state, **options))
    result = further(jnp.array([1.0, 1.1]))
    assert result.success.tolist() == [True, False] and result.nit.tolist() == [12, 10]
    assert "another objective" in result.message[1] and result.fun[1] == np.inf


@pytest.mark.slow
def test_a_file_of_the_first_release_knows_its_objective_by_its_costs(path):
    shutil.copy(FILES / "de-version-1.npz", path)
    options = MAKE["CALLS"]["de"] | {"checkpoint": path, "max_generations": 9}
    with pytest.raises(ValueError, match="another objective: a point whose cost was"):
        jaxde.minimize(lambda p: MAKE["bowl"](p) + p["point"][0], MAKE["SPACE"], **options)
    on_the_host = on_host(lambda p: bowl(p["point"]) + p["steps"])
    assert jaxde.minimize(on_the_host, MAKE["SPACE"], **options).fun.dtype == np.float32


@pytest.mark.slow
def test_another_schedule_is_refused(plain, run, path):
    def with_schedule(end):
        algorithm = plain.de.replace(F=optax.linear_schedule(0.9, end, 50))
        return run(bowl, algorithm=algorithm, checkpoint=path, max_generations=3)

    assert with_schedule(0.5).fun == with_schedule(0.5).fun
    with pytest.raises(ValueError, match=r"another algorithm: algorithm.F in generations.*x0="):
        with_schedule(0.4)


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
    work = np.ones(4)

    def fun(x):
        work[:3] = x
        return bowl(work[:3], work[3])

    for generations in 3, 5:
        assert run(on_host(fun), checkpoint=path, max_generations=generations).nit == generations
    work[3] = 3
    with pytest.raises(ValueError, match="another objective"):
        run(on_host(fun), checkpoint=path)


@pytest.mark.parametrize("name", ["run.npz.lock", "run.npz.partial", "run.npz.calls"])
@pytest.mark.parametrize("text", ["", '{"notes": 1}'])
def test_the_users_files_beside_a_checkpoint_stay(run, path, name, text):
    (own := path.with_name(name)).write_text(text)
    if name.endswith("calls"):
        with pytest.raises(ValueError, match=r"run\.npz\.calls, which holds something else"):
            run(on_host(pytest.fail), checkpoint=path)
    else:
        jaxde.save(path, run(on_host(bowl), checkpoint=path, max_generations=1).state)
    assert own.read_text() == text


@BOTH_WAYS
@pytest.mark.parametrize("ending", [None, KeyError])
def test_a_saving_that_fails_keeps_the_result(run, path, monkeypatch, wrap, ending):
    def full(descriptor):
        raise OSError("no space left")

    def fill_the_disk(result):
        if result.nit == 3:
            monkeypatch.setattr(os, "fsync", full)
            if ending:
                raise ending

    with pytest.raises(ending or OSError) as raised:
        run(wrap(bowl), checkpoint=path, max_generations=3, callback=fill_the_disk)
    assert raised.value.result.fun == run(wrap(bowl), max_generations=3).fun
    assert ending is None or "could not be saved" in raised.value.__notes__[0]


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
