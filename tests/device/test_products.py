"""Matrix products keep the digits of float32. An accelerator would round them to 10 bits or 7."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evolution_strategy import EvolutionStrategy

import jaxde
from jaxde import DE, minimize, operators
from jaxde._base.linalg import product

pytestmark = pytest.mark.device

BOX = [(-5, 5)] * 2
A = np.array([[2.0, 1.0], [1.0, 3.0]], np.float32)
SHORT = {"algorithm": DE(), "max_generations": 3}
FULL, ROUGH = ((level,) * 2 for level in (jax.lax.Precision.HIGHEST, jax.lax.Precision.DEFAULT))


def misfit(x, b=3.0):
    return jnp.sum((A @ x - b) ** 2)


@jax.custom_jvp
def with_a_rule(x):
    return misfit(x)


with_a_rule.defjvp(lambda x, dx: (misfit(*x), 2 * (A @ x[0] - 3) @ A @ dx[0]))


def fenced(x):
    return jaxde.Outcome(misfit(x), inequality=A @ x)


def own_turn(algorithm):
    x, state = algorithm.ask(algorithm.init(0, BOX))
    return algorithm.tell(state, x[:, 0])


RUNS = {
    "plain": lambda: minimize(misfit, BOX, **SHORT),
    "jitted": lambda: minimize(jax.jit(lambda x: jax.jit(misfit)(x)), BOX, **SHORT),
    "batched": lambda: minimize(jaxde.batched(lambda x: (x @ A).sum(axis=1)), BOX, **SHORT),
    "einsum": lambda: minimize(lambda x: jnp.einsum("i,ij,j", x, A, x), BOX, **SHORT),
    "convolution": lambda: minimize(lambda x: jnp.convolve(x, A[0]).sum(), BOX, **SHORT),
    "pareto": lambda: jaxde.pareto(lambda x: A @ x, BOX),
    "optima": lambda: jaxde.optima(misfit, BOX, count=2),
    "step": lambda: jaxde.step(DE(), misfit, DE().init(0, BOX)),
    "a rule of derivatives": lambda: minimize(with_a_rule, BOX, polish=True, **SHORT),
    "grad": lambda: jax.grad(lambda b: minimize(misfit, BOX, args=(b,), **SHORT).x[0])(3.0),
    "history": lambda: minimize(jnp.sum, BOX, history=lambda state: A @ state.x, **SHORT),
    "a part": lambda: minimize(fenced, BOX, algorithm=DE(repair=operators.NewtonRepair(fenced))),
    "an algorithm": lambda: minimize(misfit, BOX, algorithm=EvolutionStrategy(8)),
    "ask and tell": lambda: own_turn(DE(F=lambda draws, pool: jnp.matmul(A, A)[0, 0] / 10)),
    "model": lambda: minimize(jnp.sum, BOX, max_evaluations=200),
    "eigenvector": lambda: minimize(
        jnp.sum, BOX * 20, algorithm=DE(crossover=operators.Eigenvector())
    ),
}


@pytest.fixture
def precisions(equations):
    names = "dot_general", "conv_general_dilated"
    return lambda run: {e.params["precision"] for e in equations(run) if e.primitive.name in names}


@pytest.mark.parametrize("name", RUNS)
def test_every_product_of_a_run_is_in_full_precision(precisions, name):
    jax.jit(misfit)(jnp.zeros(2))  # a trace from before the run must not be used
    assert precisions(RUNS[name]) == {FULL}


@pytest.mark.parametrize("shape", [(10, 10, 10), (10, 192, 10), (1, 3, 32), (80, 40, 40)])
def test_a_product_of_any_size_has_all_its_digits(shape):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(5, *shape[:2])), rng.normal(size=(5, *shape[1:]))
    np.testing.assert_allclose(jax.jit(jax.vmap(product))(a, b), a @ b, atol=1e-4)


def test_fewer_digits_can_be_asked_for(precisions):
    def rough(x):
        return jnp.matmul(A, x, precision="default").sum()

    assert precisions(lambda: minimize(rough, BOX, **SHORT)) == {ROUGH}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(RUNS["plain"]) == {ROUGH}
        assert precisions(RUNS["model"]) == {FULL}  # jaxde's own keep theirs
    assert precisions(RUNS["plain"]) == {FULL}


def only_in_full_precision(x):
    if isinstance(x, jax.core.Tracer) and jax.config.jax_default_matmul_precision != "highest":
        pytest.fail("traced with rough products")  # no `except Exception` catches it
    return misfit(x)


@pytest.mark.slow
def test_the_scipy_layer_and_a_sweep_trace_in_full_precision():
    fit = jaxde.scipy.differential_evolution(only_in_full_precision, BOX, maxiter=2, rng=0)
    np.testing.assert_allclose(fit.x, [1.2, 0.6], atol=1e-4)
    runs = jaxde.stats.sweep(only_in_full_precision, BOX, {"F": [0.7]}, trials=2, target=1e-6)
    assert runs.success.all()


@pytest.mark.slow
def test_plain_python_keeps_the_setting_of_its_caller():
    seen = []

    def note(_):
        seen.append(jax.config.jax_default_matmul_precision)

    minimize(jaxde.on_host(lambda x: note(x) or 0.0 + x[0]), BOX, callback=note, **SHORT)
    assert seen and set(seen) == {None}


@pytest.mark.slow
def test_a_linear_fit_agrees_with_float64():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(256, 8))
    data = design @ rng.uniform(-3, 3, 8) + 1e-3 * rng.normal(size=256)
    exact = np.linalg.lstsq(design, data, rcond=None)[0]
    arrays = design.astype(np.float32), data.astype(np.float32)

    def cost(x, design, data):
        return jnp.sum((design @ x - data) ** 2)

    options = {"algorithm": DE(F=(0.4, 0.9)), "max_generations": 600, "dtype": "float32"}
    fit = minimize(cost, [(-5, 5)] * 8, args=arrays, trials=4, **options)
    np.testing.assert_allclose(fit.x, np.tile(exact, (4, 1)), atol=2e-5)  # TF32 gives 1e-3
