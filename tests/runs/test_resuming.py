import pathlib
import random
import runpy
import signal
import time

import numpy as np
import pytest

import jaxde

CASES = runpy.run_path(str(pathlib.Path(__file__).with_name("resuming.py")))["CASES"]


def check_same_bits(one, other):
    with np.load(one) as these, np.load(other) as those:
        assert these.files == those.files
        assert [name for name in these if these[name].tobytes() != those[name].tobytes()] == []


def test_every_algorithm_is_in_the_table():
    public = {name: getattr(jaxde, name) for name in jaxde.__all__ if name[0].isupper()}
    methods = {name for name, one in public.items() if ".algorithms." in one.__module__}
    assert methods - {"Algorithm", "Buffer", "State"} == set(CASES)


@pytest.mark.slow
def test_a_run_that_is_resumed_in_a_new_process_equals_the_unbroken_one(python, tmp_path):
    # One test for all, since each worker of pytest would repeat a shared fixture.
    python.run("resuming.py", "cut", tmp_path)
    output = python.run("resuming.py", "resume", tmp_path)
    for name in CASES:
        assert f"{name} resumed at 8" in output.splitlines()
        check_same_bits(tmp_path / f"{name}-unbroken.npz", tmp_path / f"{name}-resumed.npz")


@pytest.mark.slow
def test_a_run_that_is_killed_resumes_to_the_same_result(python, tmp_path):
    (whole := tmp_path / "whole").mkdir()
    python.run("resuming.py", "cut", whole, "SHADE")
    moments = random.Random(0)
    for _ in range(2):
        process = python.start("resuming.py", "save often", tmp_path, "SHADE")
        for _ in range(3):
            process.stdout.readline()
        time.sleep(moments.uniform(0, 0.02))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert "resumed at 0" not in python.run("resuming.py", "resume", tmp_path, "SHADE")
    check_same_bits(whole / "SHADE-unbroken.npz", tmp_path / "SHADE-resumed.npz")
