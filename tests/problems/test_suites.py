"""BBOB and the CEC suites, against the code that the field runs."""

import importlib.util
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import problems
from jaxde._base.vectorized import sine


@pytest.fixture
def minionpy():
    return pytest.importorskip("minionpy")


def check(problem, oracle):
    """Inside the box, outside it, and ever nearer to the solution."""
    rng, reach, solution = np.random.default_rng(0), problem.space.high, problem.solution
    near = solution + rng.normal(size=(6, len(solution))) * np.logspace(-10, 0, 6)[:, None]
    points = [*(k * reach * rng.uniform(-1, 1, len(solution)) for k in [1, 3] * 8), *near]
    costs = [problem.fun(x) for x in points]
    np.testing.assert_allclose(costs, [oracle(x) for x in points], rtol=1e-9, err_msg=problem.name)
    assert problem.fun(solution) == pytest.approx(problem.optimum, abs=1e-10, rel=0)
    assert problem.target == problem.optimum + 1e-8 and problem.space.bounded


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 20])
def test_bbob_is_cocos(dimension):
    cocoex = pytest.importorskip("cocoex")
    for function in range(1, 25):
        for instance in 1, 2, 113:
            bare = cocoex.BareProblem("bbob", function, dimension, instance)
            check(problem := problems.bbob(function, dimension, instance), bare)
            assert problem.optimum == bare.best_value()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("year", "dimension", "functions"),
    [
        (2017, 10, range(1, 31)),
        (2017, 30, [7, 13, 14, 20, 29]),
        (2017, 100, [9, 30]),
        (2022, 10, range(1, 13)),
        (2022, 20, [7, 8]),
        (2022, 2, [9]),
    ],
)
def test_cec_is_the_official_code(minionpy, year, dimension, functions):
    for function in functions:
        official = getattr(minionpy, f"CEC{year}Functions")(function, dimension)
        problem = getattr(problems, f"cec{year}")(function, dimension)
        check(problem, lambda x: official([x.tolist()])[0])  # noqa: B023
        assert problem.optimum == official.get_f_opt()


def test_the_sine_is_numpys_and_bounded(x64):
    angles = np.r_[np.linspace(-60, 60, 1001), 1e-200]
    np.testing.assert_allclose(sine(angles), np.sin(angles), rtol=1e-15, atol=1e-14)
    assert np.abs(sine(np.logspace(10, 300, 100))).max() <= 1 + 1e-15


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda p: p.fun, lambda p: lambda x: p.fun(x), lambda p: problems.shifted(p).fun]
)
def test_a_run_is_in_float64_by_itself(quick, wrap):
    problem = problems.bbob(1, 2)
    runs = quick(wrap(problem), problem.space, target=problem.target, trials=4)
    assert runs.fun.dtype == np.float64 and (runs.fun - problem.optimum <= 1e-8).all()
    assert jnp.zeros(()).dtype == np.float32


def test_a_function_is_traced_in_the_callers_type_and_can_be_pickled():
    problem, x = problems.bbob(1, 2), np.array([[1.0, 2.0]])
    assert problem.fun([1, 2]).dtype == np.float64
    traced = jax.vmap(problem.fun)(x)
    assert traced.dtype == np.float32 and traced[0] == pytest.approx(problem.fun(x[0]))
    assert pickle.loads(pickle.dumps(problem)).fun(x[0]) == problem.fun(x[0])


def test_the_data_come_from_a_folder_or_the_error_says_how(minionpy, tmp_path, monkeypatch):
    data = pathlib.Path(importlib.util.find_spec("minionpy").origin).with_name("cec_input_data")
    for name in "shift_data_1.txt", "M_1_D10.txt":
        text = (data / "input_data_2022" / name).read_text()
        (tmp_path / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    with pytest.raises(ValueError, match="another year"):
        problems.cec2017(1, 10, folder=data / "input_data_2022")
    expected = problems.cec2022(1, 10).fun(np.ones(10))
    assert pickle.loads(pickle.dumps(problems.cec2022(9, 10))).optimum == 2300
    monkeypatch.setitem(sys.modules, "minionpy", None)
    assert problems.cec2022(1, 10, folder=tmp_path).fun(np.ones(10)) == expected
    with pytest.raises(FileNotFoundError, match=r"pip install .*minionpy.*folder="):
        problems.cec2022(1, 10)
    with pytest.raises(FileNotFoundError, match=r"shift_data_2\.txt does not exist"):
        problems.cec2022(2, 10, folder=tmp_path)
    (tmp_path / "M_1_D10.txt").write_text("1 0\n0 1\n")
    with pytest.raises(ValueError, match=r"M_1_D10\.txt is damaged"):
        problems.cec2022(1, 10, folder=tmp_path)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: problems.bbob(25, 5), "function must be at most 24"),
        (lambda: problems.bbob(1, 1), "dimension must be at least 2"),
        (lambda: problems.bbob(1, 5, 0), "instance must be at least 1"),
        (lambda: problems.bbob(1, 5).fun(np.zeros((3, 5))), "one point of 5"),
        (lambda: problems.cec2017(0, 10), "function must be at least 1"),
        (lambda: problems.cec2017(11, 20), r"one of \[10, 30, 50, 100\]"),
        (lambda: problems.cec2022(6, 2), r"one of \[10, 20\]"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
