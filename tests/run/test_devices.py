import socket

import numpy as np
import pytest

import jaxde

ON_CPUS = {"JAX_PLATFORMS": "cpu"}


@pytest.mark.slow
def test_on_four_devices(python):
    options = "-q", "-p", "no:cacheprovider"
    python.run("-m", "pytest", *options, "four_devices.py", JAX_NUM_CPU_DEVICES="4", **ON_CPUS)


@pytest.mark.slow
def test_over_two_processes(python, plain, same, tmp_path, cpu):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    both = [
        python.start("two_processes.py", port, number, tmp_path, **ON_CPUS) for number in range(2)
    ]
    first, second = map(python.finish, both)
    assert "stopped by RuntimeError after 40 calls" in first
    assert "stopped by LookupError after 35 calls" in second
    for number in range(2):
        found = dict(np.load(tmp_path / f"{number}.npz"))
        assert found["cut"].tolist() == [4] * 3
        same(found["trials"], plain.run(trials=3, max_generations=20).population, close=True)
        same(found["one"], plain.run(max_generations=2, dtype="float64").population, close=True)
        assert found["saved"] == 3
    assert all("left with 143 after generation 9" in output for output in (first, second))
    assert (jaxde.load(tmp_path / "terminated.npz").generation == 10).all()
    assert "the callback ended by RuntimeError" in first
    assert "the callback ended by KeyError" in second
