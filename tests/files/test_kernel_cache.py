import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, tempfile
real = tempfile.TemporaryFile

def refusing(*given, dir=None, **more):  # permissions do not bind root
    if str(dir).startswith(os.environ.get("READ_ONLY", "?")):
        raise PermissionError
    return real(*given, dir=dir, **more)

tempfile.TemporaryFile = refusing
from navsvc import jit

@jit.kernel
def double(x):
    return 2 * x

print(double(21), "cached" if double.stats.cache_hits else "compiled")
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels.py").write_text(SCRIPT)
    (tmp_path / "tmp").mkdir()
    environment = os.environ | {"NAVSIM_CACHE": str(tmp_path / "cache"), "TMPDIR": str(tmp_path / "tmp")}
    return lambda **more: subprocess.check_output(
        [sys.executable, tmp_path / "kernels.py"], env=environment | more, text=True
    ).strip()


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again(run, tmp_path):
    assert run() == "42 compiled"
    for suffix, damage in [
        ("nbc", lambda data: b""),
        ("nbi", lambda data: data[: len(data) // 2]),
        ("nbc", lambda data: data[:2000] + bytes(500) + data[2500:]),
    ]:
        (path,) = (tmp_path / "cache").rglob(f"*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert run() == "42 compiled"
    assert run() == "42 cached"


def test_a_warm_cache_that_is_read_only_is_used_and_nothing_is_left(run, tmp_path):
    assert run() == "42 compiled"
    assert run(READ_ONLY=str(tmp_path / "cache")) == "42 cached"
    assert not list((tmp_path / "tmp").iterdir())
