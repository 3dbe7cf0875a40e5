"""The manual's examples and the notebooks run, and what the manual names exists."""

import ast
import re

import jax
import nbformat
import pytest
from nbclient import NotebookClient

from docs.generate import regenerated
from jdse.cli.app import jdse as command_line
from tests.project.pages import PAGES, ROOT, python_of, save_files

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def name(path):
    return str(path.relative_to(ROOT))


def text(path):
    return path.read_text("utf-8")


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if python_of(page)], ids=name)
def test_a_pages_python_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_files(page, tmp_path)
    try:
        exec(compile(python_of(page), page.name, "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_runs_at_its_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JDSE_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)


def test_links_lead_to_a_file_and_a_heading():
    broken = []
    for page in PAGES + NOTEBOOKS:
        for link in re.findall(r'(?:\]\(|<img src=")(?!https?:)([^)"\s]+)[)"]', text(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            is_prose = page.suffix == ".md" or path.endswith(".md")
            if is_prose and (not target.exists() or (anchor and anchor not in anchors(target))):
                broken.append((name(page), link))
    assert broken == []


def test_the_index_leads_to_every_page():
    index = text(ROOT / "docs/README.md")
    pages = {str(page.relative_to(ROOT / "docs")) for page in PAGES[1:]}
    assert {page for page in pages if f"]({page})" not in index} == {
        "README.md",
        "reproduction/report.md",
    }


def test_generated_parts_are_current():
    stale = [name(page) for page in PAGES if regenerated(text(page)) != text(page)]
    assert stale == [], "run make docs"


def test_the_pages_that_the_code_names_exist():
    source = "".join(map(text, (ROOT / "jdse").rglob("*.py")))
    named = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_options_in_the_tutorials_and_the_reference_exist():
    options = {"--help"}
    for command in command_line.commands.values():
        options.update(*(each.opts + each.secondary_opts for each in command.params))
    for page in PAGES:
        if page.parent.name in ("tutorials", "mathematics", "reference"):
            prose = re.sub(r"(?s)<!-- not run.*?```\n\n", "", text(page))
            assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", prose)) <= options, name(page)


def test_the_kinds_of_findings_are_those_of_the_code():
    """A kind is a string in the code. Those that are plainly given as one must be in the table."""
    table = text(ROOT / "docs/reference/findings.md").split("## The kinds")[1].split("\n## ")[0]
    listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (`.*?) \|", table))))
    source = [text(path) for path in (ROOT / "jdse").rglob("*.py")]
    place = {"Finding": 1, "warn": 1, "warning_of": 0}
    given = {
        argument.value
        for each in source
        if "Finding(" in each or "warn" in each
        for call in ast.walk(ast.parse(each))
        if isinstance(call, ast.Call) and (called := getattr(call.func, "id", "")) in place
        for argument in call.args[place[called] :][:1]
        if isinstance(argument, ast.Constant)
    }
    assert given <= listed
    words = set(re.findall(r'"(\w+)"', "".join(source)))
    assert {kind.removesuffix("_meters") for kind in listed} <= words


def test_the_architecture_names_every_package_and_no_path_that_is_gone():
    package, named = ROOT / "jdse", set()
    for line in text(ROOT / "docs/architecture.md").splitlines():
        paths = re.findall(r"`([\w./-]*(?:/[\w./-]*|\.(?:pyi?|c|toml)))`", line)
        if re.match(r"\| \d \|", line):
            floor = package / paths[0]
            named |= {floor, *(floor / path for path in paths[1:])}
        else:
            named |= {ROOT / path if (ROOT / path).exists() else package / path for path in paths}
    assert [path for path in named if not path.exists()] == []
    parts = {path.parent for path in package.glob("*/__init__.py")} | set(package.glob("[!_]*.py"))
    assert parts <= named
