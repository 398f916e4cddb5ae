import os
import pathlib
import subprocess
import sys
import types

import pytest

HERE = pathlib.Path(__file__).parent


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """Start a new Python. All of them share a cache of programs."""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("programs")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    started = []

    def start(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        environment = os.environ | cache | variables
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=HERE, env=environment, **options))
        return started[-1]

    def finish(process):
        output = process.communicate(timeout=1800)[0]
        assert process.returncode == 0, output
        return output

    yield types.SimpleNamespace(
        start=start, finish=finish, run=lambda *a, **k: finish(start(*a, **k))
    )
    for process in started:
        with process:
            process.kill()
