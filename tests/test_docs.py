"""The README's and the manual's examples run, and their links lead somewhere."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def among_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.usefixtures("among_examples")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_examples_run(page):
    names = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("figures/README.md")], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.usefixtures("among_examples")
def test_the_demo_agrees_with_a_general_solver(capsys):
    runpy.run_path("demo.py")["main"](10)
    printed = capsys.readouterr()
    ours, theirs = (
        float(re.search(r"objective (\S+)", text)[1]) for text in (printed.err.split("optimal")[1], printed.out)
    )
    assert ours == pytest.approx(theirs, rel=1e-7)
    assert Path("demo-convergence.png").stat().st_size > 10_000
