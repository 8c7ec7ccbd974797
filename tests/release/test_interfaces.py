"""Programs written for release 0.1 keep working. Never regenerate tests/fixtures/release-0.1.

names.txt has a line for each of its modules, with the public names that it defined. signatures.txt has the
parameters of each that Python could call, with "=" after the optional ones. python.md is the page of its
manual.
"""

import inspect
import re
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import navsim
from sim import api

RELEASE = Path(__file__).parent.parent / "fixtures" / "release-0.1"
NAMES = {module: names for module, *names in map(str.split, (RELEASE / "names.txt").read_text().splitlines())}


def python(*words, **options):
    return subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True, **options)


def test_every_module_path_imports_with_all_its_names():
    def has(module, name):
        return reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module) is not None

    missing = [
        f"{m}:{name}" for m, names in NAMES.items() for name in names if not has(import_module(m), name)
    ]
    assert len(NAMES) == 190
    assert missing == []


def test_every_call_still_fits_by_position_and_by_name():
    for module, name, *words in map(str.split, (RELEASE / "signatures.txt").read_text().splitlines()):
        function = reduce(getattr, name.split("."), import_module(module))
        now = inspect.signature(getattr(function, "py_func", function))
        assert list(now.parameters)[: len(words)] == [word.rstrip("=") for word in words], (module, name)
        now.bind(*(word for word in words if not word.endswith("=")))


@pytest.mark.parametrize(
    ("line", "now"),
    [
        ("import sim.analysis.report.page as found", "sim.report.page"),
        ("from sim.analysis.report import words as found", "sim.words"),
        ("from sim import scenario_file as found", "sim.scenario.file"),
        ("import protocols.receivers.address as found", "protocols.address"),
        ("import sim.api; found = sim.receiver.settings", "sim.scenario.receiver"),
        ("import sim; found = sim.scenario_file", "sim.scenario.file"),
    ],
)
def test_an_old_path_is_the_same_module_even_as_a_programs_first_import(line, now):
    done = python(
        "-c", f"{line}\nimport {now} as now\nassert found is now\nassert now.__spec__.name == {now!r}"
    )
    assert done.returncode == 0, done.stderr


def test_importing_an_old_path_changes_nothing_in_the_new_package():
    done = python("-c", "import sim.analysis.report.digest, sim.report; assert callable(sim.report.digest)")
    assert done.returncode == 0, done.stderr


def test_a_star_import_gives_the_moved_names_too():
    for module in NAMES:
        given = {}
        exec(f"from {module} import *", given)
        assert {name for name in NAMES[module] if "." not in name} <= given.keys(), module


def test_what_never_was_still_fails_to_import():
    with pytest.raises(ModuleNotFoundError):
        import_module("sim.analysis.report.nothing")
    with pytest.raises(ImportError, match="nothing"):
        from sim.analysis.budget import nothing  # noqa: F401


def test_its_manuals_examples_run_unchanged():
    examples = re.findall(
        r"^```python\n(.*?)^```", (RELEASE / "python.md").read_text(), re.DOTALL | re.MULTILINE
    )
    done = [python("-c", code) for code in examples]
    assert [one.returncode for one in done] == [0, 0], [one.stderr for one in done]
    assert "tracking ['starting']\ncoasting (" in done[1].stdout


def test_navsim_has_the_api_and_nothing_else():
    given = {}
    exec("from navsim import *", given)
    assert {name: given[name] for name in api.__all__} == {name: getattr(api, name) for name in dir(navsim)}
    assert not hasattr(navsim, "Path")


@pytest.mark.parametrize(
    ("theirs", "line"),
    [
        ("sim.py", "import navsim"),
        ("sim/__init__.py", "import navsim"),
        ("protocols.py", "import navsim"),
        ("protocols.py", "from sim import api"),
    ],
)
def test_a_users_module_that_hides_ours_is_named_and_not_run(tmp_path, theirs, line):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("print('theirs ran')")
    (tmp_path / "mission.py").write_text(line)
    done = python(tmp_path / "mission.py")
    assert f"ImportError: {tmp_path / Path(theirs).parts[0]}" in done.stderr
    assert "hides navsim's own package" in done.stderr
    assert "rename it" in done.stderr
    assert not done.stdout


def test_it_imports_beside_a_finder_that_asks_all_the_others():
    code = """
import sys, protocols
class Asking:
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        others = [one for one in sys.meta_path if one is not cls]
        return next(filter(None, (one.find_spec(name, path) for one in others)), None)
sys.meta_path.insert(0, Asking)
from navsvc.dynamics.field import MAX_DEGREE
print(MAX_DEGREE)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip().isdigit()
