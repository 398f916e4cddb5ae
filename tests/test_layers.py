"""Imports run one way, and `import jaxde` leaves the slow ones for later."""

import ast
import pathlib
import subprocess
import sys

import pytest

import jaxde

PACKAGE = pathlib.Path(jaxde.__file__).parent
# Each may import only itself and those before it.
LAYERS = [
    *("compat", "checks", "types", "placement", "precision", "pytree", "names"),
    *("vectorized", "linalg", "draws", "outcome", "tally", "space", "objective"),
    "tracing",
    *("compiling", "host", "scalarize", "core", "fronts", "operators", "algorithms", "stop"),
    *("run", "extend", "problems", "stats", "plot", "scipy"),
]


def imported(path):
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not isinstance(node, ast.If)]  # for mypy alone
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_module_imports_from_a_layer_above_it():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        allowed = LAYERS[: LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py")) + 1]
        own = (name.split(".")[1] for name in imported(path) if name.startswith("jaxde."))
        upward += [(path.name, layer) for layer in own if layer not in allowed]
    assert upward == []


def test_nothing_private_of_jax_is_imported():
    names = {name for path in PACKAGE.rglob("*.py") for name in imported(path)}
    assert [name for name in names if name.startswith("jax") and "._" in name] == []


@pytest.mark.slow
def test_importing_jaxde_loads_no_slow_library():
    slow = {"loky", "matplotlib", "moocore", "optax", "scipy.optimize", "scipy.stats", "tqdm"}
    program = "import sys, jaxde; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "jaxde._run.minimize" in loaded
    assert slow.isdisjoint(loaded)


def test_any_is_written_only_where_it_is_given_its_names():
    typed = {path.name for path in PACKAGE.rglob("*.py") if "typing.Any" in imported(path)}
    assert typed == {"types.py"}


def test_no_class_name_has_two_meanings():
    names = [
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    ]
    assert sorted({name for name in names if names.count(name) > 1}) == []
