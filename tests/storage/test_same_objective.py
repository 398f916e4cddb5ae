"""Stored work resumes with its own objective alone."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxde
from jaxde import Outcome, on_host

BOX = [(-5, 5)] * 2
BOTH_WAYS = pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])


def bowl(x, center=1.0):
    return ((x - center) ** 2).sum()


@pytest.fixture(params=["state", "checkpoint"])
def resume(request, run, path):
    """Runs ten generations of an objective, and gives a function that takes that run further."""

    def start(fun, **options):
        first = run(fun, max_generations=10, checkpoint=path, **options)
        options |= {"state": first.state} if request.param == "state" else {"checkpoint": path}
        return lambda fun: run(fun, max_generations=12, **options)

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


def with_extras(limit, scale):
    return lambda x: fenced(limit)(x).replace(aux=x * scale)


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
def test_so_it_is_for_a_front_and_for_each_of_its_points(path):
    def solve(fun, edited=(9.0, 9.0), **start):
        options = {"algorithm": jaxde.GDE3(population_size=40), "max_generations": 20}
        return jaxde.pareto(fun, BOX, args=(np.float32(edited),), **options, **start)

    def two(x, edited):
        return bowl(x), x[0] + (abs(x - edited).max() < 0.003)

    first = solve(two, checkpoint=path)
    for start in {"checkpoint": path}, {"state": first.state}:
        with pytest.raises(ValueError, match="another objective"):  # the sum is the same
            solve(lambda x, edited: two(x, edited)[::-1], **start)
    for point in np.asarray(first.x)[np.asarray(first.mask)]:
        with pytest.raises(ValueError, match="another objective"):
            solve(two, point, state=first.state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective",
    [
        lambda center: lambda x: bowl(x, center),
        lambda center: on_host(lambda x: 1e6 + bowl(x, center)),
        lambda center: with_extras(1.0, center),
        lambda center: with_extras(center, 1.0),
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
@pytest.mark.parametrize(("trials", "checks"), [(None, 3), (3, 4)])
def test_a_simulator_resumes_for_a_few_calls_until_its_file_changes(
    resume, tmp_path, trials, checks
):
    def fun(x):
        calls.append(x)
        return from_file(x, data)

    (data := tmp_path / "data").write_text("1 1 1")
    calls, log = [], tmp_path / "log"
    further = resume(hosted := on_host(fun, log=log), trials=trials)
    nfev = further(hosted).nfev.sum()
    assert len(calls) == nfev + checks and len(log.read_text().splitlines()) == nfev
    data.write_text("1 1 1.001")
    with pytest.raises(ValueError, match="another objective: a point whose cost was"):
        further(hosted)
    assert len(calls) <= nfev + checks + 12 * checks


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


NOISES = {
    "normal": lambda cost, noise: cost + 0.01 * noise.normal(),
    "pass or fail": lambda cost, noise: float(noise.random() > 0.3),
    "a penalty": lambda cost, noise: cost + 5 * (noise.random() > 0.3),
    "crashes": lambda cost, noise: cost if noise.random() < 0.3 else np.nan,
    "heavy tails": lambda cost, noise: cost + 0.01 * noise.standard_cauchy(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_luck_explains_stored_costs_but_not_a_shift_far_beyond_the_noise(run, tmp_path, kind):
    def is_refused(shift, **start):
        try:
            return run(simulator(shift), max_generations=5, **start).nit != 5
        except ValueError as error:
            return "another objective" in str(error)

    def simulator(shift):
        return on_host(lambda x: NOISES[kind](bowl(x), noise) + shift)

    noise, unchanged, shifted = np.random.default_rng(0), [], []
    for key in range(5):
        path = tmp_path / f"{key}.npz"
        state = run(simulator(0), key=key, max_generations=5, checkpoint=path).state
        for start in {"state": state}, {"key": key, "checkpoint": path}:
            unchanged.append(is_refused(0, **start))
            shifted.append(is_refused(1000, **start))
    # One in a hundred runs with heavy tails has had more luck than that.
    assert sum(unchanged) <= 2 * (kind == "heavy tails") and all(shifted)


def test_one_point_shows_the_noise_of_all(run):
    def simulate(x):  # it never passes again at the best point
        return float(np.abs(x - first.x).max() < 0.01 or next(turns))

    first, turns = run(on_host(lambda x: 0.0), max_generations=0), itertools.cycle([0, 1, 1])
    assert run(on_host(simulate), state=first.state, max_generations=0).nit == 0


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
@pytest.mark.parametrize(
    ("wrap", "transform"),
    [(lambda fun: fun, lambda fun: fun), (on_host, lambda fun: fun), (on_host, jax.jit)],
    ids=["compiled", "host", "host under jit"],
)
def test_under_a_transformation_another_objective_is_no_success(run, wrap, transform):
    options = {"dtype": "float32", "max_generations": 12}
    state = run(wrap(bowl), args=(1.0,), **options | {"max_generations": 10}).state
    further = jax.vmap(lambda center: run(wrap(bowl), args=(center,), state=state, **options))
    result = transform(further)(jnp.array([1.0, 1.1]))
    assert result.success.tolist() == [True, False] and result.nit.tolist() == [12, 10]
    assert "another objective" in result.message[1] and result.fun[1] == np.inf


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


@pytest.mark.slow
def test_the_answer_of_every_trial_is_tried(run):
    first = run(on_host(bowl), trials=3, max_generations=3)
    edited = on_host(lambda x: bowl(x) + (abs(x - first.x[1]).max() < 0.01))
    with pytest.raises(ValueError, match="another objective"):
        run(edited, state=first.state, max_generations=3)


@pytest.mark.slow
def test_another_precision_of_products_is_told(run, path):
    def fun(x):
        return x @ x

    with jax.default_matmul_precision("default"):
        run(fun, checkpoint=path, max_generations=3)
    with pytest.raises(ValueError, match="precision was 'default', and is 'highest'"):
        run(fun, checkpoint=path)


def test_a_kept_cost_that_becomes_the_answer_is_tried(run, path):
    def broken(x):
        if len(points) == 30:
            raise LookupError
        points.append(x)
        return -1.0 if len(points) == 25 else bowl(x)  # after the last whole generation

    points, options = [], {"checkpoint": path, "max_generations": 3}
    with pytest.raises(LookupError):
        run(on_host(broken), **options)
    for subject in "the answer", "the checkpoint":  # by then it is the best point of the file
        with pytest.raises(ValueError, match=rf"{subject} .* a point whose cost was -1\.0"):
            run(on_host(bowl), **options)
    unchanged = on_host(lambda x: -1.0 if (x == points[24]).all() else bowl(x))
    assert run(unchanged, **options).fun == -1
