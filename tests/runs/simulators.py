"""Objectives for other processes, which have to import them."""

import os

import numpy as np


def logged(x, path):
    with open(path, "a") as log:
        print(os.getpid(), file=log)
    return np.sum((x - 1) ** 2)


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
