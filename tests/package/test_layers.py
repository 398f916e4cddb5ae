"""Imports run one way, and `import jaxde` leaves the slow ones for later."""

import ast
import graphlib
import pathlib
import subprocess
import sys

import pytest

import jaxde

PACKAGE = pathlib.Path(jaxde.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
# Each may import only itself and those before it.
LAYERS = [
    *("_base", "_space", "_objective", "_host", "_core", "operators", "_algorithms", "stop"),
    *("_finish", "_storage", "_run", "extend", "problems", "stats", "plot", "scipy"),
]


def imported(path):
    """Also inside functions, and for a type checker alone."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    module: {
        name if name in MODULES else name.rpartition(".")[0]
        for name in imported(path)
        if name.startswith("jaxde.")
    }
    for module, path in MODULES.items()
    if module != "jaxde"
}


def test_no_module_imports_from_a_layer_above_it():
    def height(module):
        return LAYERS.index(module.split(".")[1])

    assert [(a, b) for a in IMPORTS for b in IMPORTS[a] if height(b) > height(a)] == []


def test_the_imports_have_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


def test_nothing_private_of_jax_is_imported():
    names = {name for path in MODULES.values() for name in imported(path)}
    assert [name for name in names if name.startswith("jax.") and "._" in name] == []


@pytest.mark.slow
def test_importing_jaxde_loads_no_slow_library():
    slow = {"loky", "matplotlib", "moocore", "optax", "scipy.optimize", "scipy.stats", "tqdm"}
    program = "import sys, jaxde; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "jaxde._run.minimize" in loaded
    assert slow.isdisjoint(loaded)
