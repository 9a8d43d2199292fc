"""Runs the tutorials and every Python block of the README and the manual."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "tutorials").glob("*.py"))
# The manual's pages make the same calls as these.
SLOW = "average_over_conditions", "constrained_spaces", "failure", "formulation", "simulator"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMOKE_TEST", "1")
    yield
    pyplot.close("all")


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_page(page):
    Path("page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    runpy.run_path("page.py", run_name="__main__")


@pytest.mark.sweep(*(k for k, script in enumerate(TUTORIALS) if script.stem not in SLOW))
@pytest.mark.parametrize("script", TUTORIALS, ids=lambda p: p.name)
def test_tutorial(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/results/*.md")), ids=lambda p: p.name)
def test_results_are_whole_and_in_the_manual(path):
    text = path.read_text(encoding="utf-8")
    assert text.startswith("### ")
    assert not re.search(r"(?i)\b(targets?|missing|nan|info|warning)\b", text)
    assert f"results/{path.name}\n" in (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
