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
