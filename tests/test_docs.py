"""The manual's code and the examples run, and its links and citations lead somewhere."""

import pathlib
import re
import runpy
import sys

import pytest

import jaxde

ROOT = pathlib.Path(__file__).parents[1]
MANUAL = [page for page in sorted(ROOT.glob("docs/**/*.md")) if "_build" not in page.parts]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "examples" / "README.md", *MANUAL]
EXAMPLES = [
    path for path in sorted(ROOT.glob("examples/**/*.py")) if "__main__" in path.read_text()
]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name_of)
def test_the_code_of_a_page_runs(page):
    names = {"__name__": "manual"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_algorithm_has_a_formula_an_example_and_a_warning():
    public = [getattr(jaxde, name) for name in jaxde.__all__ if name[0].isupper()]
    algorithms = [one for one in public if "._algorithms." in one.__module__]
    parts = ".. math::", ">>> ", "poor choice"
    assert len(algorithms) >= 24
    assert [(one, part) for one in algorithms for part in parts if part not in one.__doc__] == []


def test_every_citation_is_in_the_bibliography():
    entries = re.findall(r"^- (.+?) \((\w+)\)", (ROOT / "docs/bibliography.md").read_text(), re.M)
    listed = {(name, year) for names, year in entries for name in re.findall(r"\w+", names)}
    sources = [*PAGES, *ROOT.glob("jaxde/**/*.py"), *ROOT.glob("examples/**/*.py")]
    citation = re.compile(r"\b([A-Z][a-z]+)(?:\s+et\s+al\.)?\s+\(?((?:19|20)\d\d[ab]?)[),;]")
    cited = {found for path in sources for found in citation.findall(path.read_text())}
    assert len(cited) > 30
    assert cited - listed == set()


def marked(example):
    marks = [pytest.mark.heavy] if example.parent.name == "applications" else []
    return pytest.param(example, id=example.stem, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("example", list(map(marked, EXAMPLES)))
def test_an_example_runs(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick"])
    monkeypatch.syspath_prepend(example.parent)
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
