"""The docs' examples run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

from sim.scenario_file import from_toml

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.DOTALL | re.MULTILINE
    )


def test_the_python_examples_run(capsys):
    for code in blocks("python.md", "python"):
        exec(code, {})
    assert "tracking ['starting']\ncoasting (" in capsys.readouterr().out


def test_the_example_scenarios_are_valid():
    assert [from_toml(text, "scenarios.md").seed for text in blocks("scenarios.md", "toml")] == [1, 1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []
