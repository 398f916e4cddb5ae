"""Objectives for other processes, which have to import them."""

import os
import random
import sys
import types

import numpy as np

NOISE = types.SimpleNamespace(numpy=np.random.default_rng(0), python=random.Random(0))


def logged(x, path):
    with open(path, "a") as log:
        print(os.getpid(), file=log)
    return np.sum((x - 1) ** 2)


def shaken(x, given):
    """It lists a draw from each of five generators."""
    assert given["pid"] == os.getpid() or "jax" not in sys.modules
    draws = [NOISE.numpy.random(), NOISE.python.random(), np.random.rand(), random.random()]
    with open(given["path"], "a") as file:
        print(*draws, given["rng"].normal(), file=file)
    return x[0]


def seed_all():
    np.random.seed(0)
    random.seed(0)


def fragile(x):
    if x[0] > 3:
        raise ZeroDivisionError("the mesh collapsed")
    return np.sum((x - 1) ** 2)


class Diverged(ArithmeticError):
    def __init__(self, step, residual):
        super().__init__(f"residual {residual} in step {step}")
        self.step = step


def diverging(x):
    if x[0] > 3:
        raise Diverged(4, 1e9)
    return x[0]
