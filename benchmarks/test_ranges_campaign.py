"""The kernels for raw measurements on plain njit, with bounds checks. Compiling them so takes minutes.

make test ARGS="benchmarks/test_ranges_campaign.py"
"""

import json
import subprocess
import sys

import pytest
from install import flights


def test_every_state_in_use_stays_in_bounds(monkeypatch, tmp_path):
    expected = flights.fly_all(tmp_path / "usual", flights.RAW_FLIGHTS)
    for key in ("NAVSIM_PLAIN_JIT", "NAVSIM_BOUNDS_CHECK"):
        monkeypatch.setenv(key, "1")
    subprocess.run([sys.executable, flights.__file__, tmp_path / "checked", "raw"], check=True)
    assert json.loads((tmp_path / "checked/errors.json").read_text()) == pytest.approx(expected, rel=1e-3)
