"""The manual is true: its guides and examples run, they print what it says, and its links lead somewhere.

A guide is run from top to bottom by one shell in an empty folder. Its code blocks mean:

- `sh`: commands. Each must exit with 0, unless it ends in a comment such as `# exits with 1`.
- `toml` and `python`: a file, whose name ends the sentence before: "Save this as `mission.toml`:".
- `text`: the starts of lines that the `sh` block before it prints, with their figures.
- `console`: lines that depend on the clock. Only their first words are checked.

A figure in bold must be one that a `text` block shows.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pytest

import navsim

ROOT = Path(__file__).parent.parent
GUIDES = sorted((ROOT / "docs/guides").glob("*.md"))
REFERENCE = sorted((ROOT / "docs/reference").glob("*.md"))
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL, *sorted((ROOT / "examples").glob("*/README.md"))]

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(?<!\w)-?\d+(?:,\d{3})*(?:\.\d+)?")
TOLERANCE = 0.02
"""Another processor rounds differently, which can change the last of three printed digits."""
ROUNDED_TOLERANCE = 0.05
"""For figures in prose, which have two digits."""
HUNG_S = 900


class Block(NamedTuple):
    language: str
    code: str
    before: str
    """The page up to the block."""


def blocks(page, *languages):
    text = page.read_text(encoding="utf-8")
    found = [Block(match[1], match[2], text[: match.start()]) for match in BLOCK.finditer(text)]
    return [block for block in found if not languages or block.language in languages]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def name(page):
    return page.relative_to(ROOT).as_posix()


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


def shows(printed, quoted):
    """Whether a printed line starts with the quoted words, and with figures close to the quoted ones."""
    words = NUMBER.sub("#", quoted).split()
    figures = numbers(quoted)
    return NUMBER.sub("#", printed).split()[: len(words)] == words and (
        numbers(printed)[: len(figures)] == pytest.approx(figures, rel=TOLERANCE)
    )


def checked_commands(code):
    """Shell lines that run each command, and stop at one whose exit status is not as the guide says."""
    for command in code.replace("\\\n", " ").splitlines():
        stated = re.search(r"# exits with (\d+)$", command)
        yield command
        yield f'status=$?; [ $status = {stated[1] if stated else 0} ] || {{ echo "exit $status"; exit 1; }}'


def follow(guide, folder):
    """Do as the guide says, and return what each `sh` block printed, by its place among the blocks."""
    work = folder / "work"
    work.mkdir()
    script, outputs = [], {}
    for at, block in enumerate(blocks(guide)):
        if block.language == "sh":
            outputs[at] = folder / f"{at}.txt"
            script += [f"exec > ../{at}.txt 2>&1", *checked_commands(block.code)]
        elif block.language not in ("text", "console"):
            file = re.search(r"as\s+`([\w.]+)`:\s*\Z", block.before)
            assert file, f"the guide does not say where to save:\n{block.code}"
            script.append(f"cat > {file[1]} <<'END_OF_FILE'\n{block.code}END_OF_FILE")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with subprocess.Popen(
        ["bash", "-c", "\n".join(script)],
        cwd=work,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    ) as shell:
        try:
            with suppress(subprocess.TimeoutExpired):
                shell.wait(HUNG_S)
        finally:
            with suppress(ProcessLookupError):  # a guide that fails may leave a run in the background
                os.killpg(shell.pid, signal.SIGKILL)
    printed = {at: file.read_text(encoding="utf-8") for at, file in outputs.items() if file.exists()}
    assert shell.returncode == 0, "\n".join(printed.values())
    return printed


@pytest.mark.skipif(os.name != "posix" or not shutil.which("bash"), reason="the guides need a POSIX shell")
@pytest.mark.parametrize("guide", GUIDES, ids=name)
def test_a_guide_runs_and_prints_what_it_says(guide, tmp_path):
    if "service.target=" in guide.read_text(encoding="utf-8") and not shutil.which("arm-none-eabi-gcc"):
        pytest.skip("needs arm-none-eabi-gcc")
    printed, output = follow(guide, tmp_path), ""
    assert printed
    for at, block in enumerate(blocks(guide)):
        output = printed.get(at, output)
        for quoted in block.code.splitlines():
            if block.language == "text":
                assert any(shows(line, quoted) for line in output.splitlines()), f"{quoted}\n\n{output}"
            elif block.language == "console":
                label = re.split(r"[ ,]", quoted)[0]
                assert any(line.startswith(label) for line in output.splitlines()), f"{quoted}\n\n{output}"


@pytest.mark.parametrize("guide", GUIDES, ids=name)
def test_a_guides_answer_is_in_its_output(guide):
    shown = [figure for block in blocks(guide, "text") for figure in numbers(block.code)]
    answer = prose(guide).split("## The answer")[1]
    for figure in numbers(" ".join(re.findall(r"\*\*(.+?)\*\*", answer))):
        assert pytest.approx(figure, rel=ROUNDED_TOLERANCE) in shown


def test_a_wrong_figure_or_word_is_noticed():
    printed = "Fixes    11,830 accepted, p99 7.5 m, 14/15  *"
    assert shows(printed, "Fixes 11,829 accepted, p99 7.51 m, 14/15")
    assert not shows(printed, "Fixes 11,830 accepted, p99 7.9 m")
    assert not shows(printed, "Fixes 11,830 accepted, p99 7.5 m, 15/15")
    assert not shows(printed, "Fixes 11,830 rejected")


def test_the_python_examples_run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in REFERENCE:
        for block in blocks(page, "python"):
            exec(block.code, {})
    assert "tracking ['starting']\ncoasting (" in capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in REFERENCE if blocks(page, "toml")], ids=name)
def test_the_example_scenarios_are_valid(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(block.code, encoding="utf-8")
        navsim.load_scenario(str(tmp_path / "example.toml"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_the_readme_lists_every_page():
    assert GUIDES
    assert REFERENCE
    assert [name(page) for page in MANUAL if f"]({name(page)})" not in prose(PAGES[0])] == []
