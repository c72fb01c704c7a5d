"""The README's and the manual's examples run, and their links lead somewhere."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture
def among_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))


def code_of(page):
    """Each block of Python, and the block of text right after it, which is what it prints."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.usefixtures("among_examples")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, capsys):
    names = {"__name__": "__main__"}
    for block, shown in code_of(page):
        exec(compile(block, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown


def test_the_readme_shows_its_output():
    assert code_of(ROOT / "README.md")[0][1]


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def links_of(page):
    """The file and the anchor of each link within the project."""
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`]*`", "", prose_of(page)))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in links]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("figures/README.md")], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_to_files_and_headings(page):
    links = links_of(page)
    assert [path for path, _ in links if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in links if anchor and anchor not in anchors_of(path)] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    assert {page.resolve() for page in PAGES[1:] if page != index} <= {path for path, _ in links_of(index)}


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs/make_api.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run python docs/make_api.py"


@pytest.mark.usefixtures("among_examples")
def test_the_demo_agrees_with_a_general_solver(capsys):
    runpy.run_path("demo.py")["main"](10)
    printed = capsys.readouterr()
    ours, theirs = (
        float(re.search(r"objective (\S+)", text)[1]) for text in (printed.err.split("optimal")[1], printed.out)
    )
    assert ours == pytest.approx(theirs, rel=1e-7)
    assert Path("demo-convergence.png").stat().st_size > 10_000
