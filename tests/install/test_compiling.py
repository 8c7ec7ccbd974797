"""Plain njit as the fallback, and the bounds-checked mode. A process has one mode, so each gets its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import NAVSIM
from install import flights

MAIN_JOB = Path(__file__).parents[2] / ".ci" / "main-job"
PLAIN, CHECKED = {"NAVSIM_PLAIN_JIT": "1"}, {"NAVSIM_BOUNDS_CHECK": "1"}
KERNELS = """
import numpy as np
from navsvc import jit
from navsvc.dynamics.lanes import load_lanes, spread, store_lanes

@jit.inner
def copy(values, source, target, single):
    store_lanes(values, target, spread(2.0) * load_lanes(values, source))
    return values[single]

@jit.kernel
def outer(values, source, target, single):
    return copy(values, source, target, single)

def attempt(*indices):
    try:
        return outer(np.ones(48)[16:32], *indices)  # an overrun stays inside the larger array
    except IndexError:
        return "caught"

results = [attempt(*at) for at in [(0, 8, 15), (9, 0, 0), (-1, 0, 0), (0, 9, 0), (0, -1, 0), (0, 0, 16)]]
(cached,) = jit.cache_folder().rglob("kernels.outer-*.nbc")
print(json.dumps([results, type(copy).__name__ == "InnerDispatcher", str(cached.parent)]))
"""
UNCHECKED = [2.0, 2.0, 2.0, 1.0, 2.0, 1.0]


@pytest.fixture
def compiled(tmp_path):
    """Runs KERNELS. Gives its results, whether the pipeline made them, where they are cached, and the log."""

    def run(mode, first=""):
        script = tmp_path / "kernels.py"
        script.write_text(
            f"import json\nfrom protocols import log\nlog.configure('test')\n{first}\n{KERNELS}"
        )
        others = {key: value for key, value in os.environ.items() if key not in PLAIN | CHECKED}
        environment = others | mode | {"NAVSIM_CACHE": str(tmp_path / "cache")}
        done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return *json.loads(done.stdout), done.stderr

    return run


def posing_as(version):
    return (
        "import importlib.metadata as m\n"
        f"m.version = lambda name, real=m.version: {version!r} if name == 'numba' else real(name)"
    )


@pytest.mark.slow
def test_each_mode_has_its_own_cache_and_only_the_checked_ones_catch_an_overrun(compiled):
    fast, plain, *checked = (compiled(mode) for mode in ({}, PLAIN, CHECKED, PLAIN | CHECKED))
    assert fast[0] == plain[0] == UNCHECKED
    assert [each[0] for each in checked] == [[2.0] + ["caught"] * 5] * 2
    assert not plain[1]
    assert len({each[2] for each in (fast, plain, *checked)}) == 4


@pytest.mark.parametrize(("version", "known"), [("0.68.0", True), ("0.99.0", False), ("0.680.0", False)])
def test_only_a_numba_that_was_tried_gets_the_pipeline(compiled, version, known):
    assert compiled({}, posing_as(version))[:2] == (UNCHECKED, known)


def test_a_numba_whose_internals_have_changed_falls_back_and_says_so(compiled):
    # The class loses a method that the pipeline overrides, while numba itself goes on working.
    renamed = """
from numba.core.codegen import CPUCodeLibrary as Library
hooks = {"_optimize_final_module": Library._optimize_final_module}
del Library._optimize_final_module
Library.__getattr__ = lambda self, name: hooks[name].__get__(self) if name in hooks else getattr(0, name)
"""
    results, pipeline, _, log = compiled({}, posing_as("0.68.0") + renamed)
    assert (results, pipeline) == (UNCHECKED, False)
    assert "using plain njit" in log


@pytest.mark.slow
def test_the_main_job_and_every_flight_on_fixes_stay_in_bounds_on_plain_njit(monkeypatch, tmp_path):
    """One test, so that one slow compile serves it all."""
    expected = flights.fly_all(tmp_path / "usual")
    for key, value in (PLAIN | CHECKED).items():
        monkeypatch.setenv(key, value)
    subprocess.run([MAIN_JOB, *NAVSIM], cwd=tmp_path, check=True)
    subprocess.run([sys.executable, flights.__file__, tmp_path / "checked"], check=True)
    assert json.loads((tmp_path / "checked/errors.json").read_text()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_ranges_with_every_state_in_use_stay_in_bounds_on_plain_njit(monkeypatch, tmp_path):
    expected = flights.fly_all(tmp_path / "usual", flights.RAW_FLIGHTS)
    for key, value in (PLAIN | CHECKED).items():
        monkeypatch.setenv(key, value)
    subprocess.run([sys.executable, flights.__file__, tmp_path / "checked", "raw"], check=True)
    assert json.loads((tmp_path / "checked/errors.json").read_text()) == pytest.approx(expected, rel=1e-3)
