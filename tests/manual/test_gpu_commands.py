"""The two commands that prove a GPU work on a plain image, which has none of the heavy extras."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[2]
ABSENT = (
    "chex diffrax evosax hypothesis loky matplotlib moocore nbclient pandas pygmo pymoo sklearn"
)


@pytest.fixture
def plain_python(tmp_path):
    hiding = f"import sys; sys.modules.update(dict.fromkeys({ABSENT.split()}))"
    (tmp_path / "sitecustomize.py").write_text(hiding)

    def run(*arguments):
        environment = os.environ | {
            "PYTHONPATH": str(tmp_path),
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        command = [sys.executable, *map(str, arguments)]
        ended = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout

    return run


@pytest.mark.slow
def test_the_device_tests_are_collected_with_none_skipped(plain_python):
    output = plain_python("-m", "pytest", "-m", "device", "--collect-only", "-q", "-rs")
    files = {line.partition("::")[0] for line in output.splitlines() if "::" in line}
    assert files > {path.relative_to(ROOT).as_posix() for path in ROOT.glob("tests/device/test_*")}
    assert "skipped" not in output.splitlines()[-1]


@pytest.mark.slow
def test_the_benchmark_times_each_variant(plain_python, tmp_path):
    path = tmp_path / "rows.md"
    sections = "ceiling", "evosax", "variants"  # the rest takes minutes, and only public names
    options = "--quick", "--minutes", 60, "--output", path, "--sections", *sections
    output = plain_python("benchmarks/gpu.py", *options)
    assert path.read_text(encoding="utf-8") == output
    assert "FAILED" not in output
    assert len(re.findall(r"^\|.*\| \d\.\d\de\+\d\d \|", output, re.MULTILINE)) == 1 + 6
    assert "evosax is not installed" in output and output.endswith("0 skipped for lack of time.\n")
