"""A small file that unpacks into a huge one is refused by every reader, in little memory."""

import gzip
import json
import os
import subprocess
import sys
import threading

import pytest
from formats import orbit_samples
from formats.test_gnss import observed, precise
from formats.test_rinex_nav import navigation, record
from hypothesis import given
from hypothesis import strategies as st

from protocols import text
from protocols.errors import InputError
from sim.formats import elements
from sim.formats.orbits import read_orbit

READ_ALL = """
import json, resource, sys, tracemalloc
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (3_000_000 * 1024,) * 2)
from navsvc.dynamics.gfc import read_gfc
from protocols.errors import InputError
from sim.formats.almanac import read_almanac
from sim.formats.logs import read_log
from sim.formats.orbits import read_orbit
from sim.formats.windows import read_windows
from sim.scenario.file import load_scenario
from sim.scenario.table import TableOptions

readers = {
    "orbit": read_orbit,
    "log": lambda path: read_log(path, [], TableOptions()),
    "ephemeris": lambda path: read_log(Path("observations"), [path], TableOptions()),
    "windows": lambda path: read_windows(path, 0),
    "gravity": read_gfc,
    "almanac": lambda path: read_almanac(path, 0),
    "scenario": load_scenario,
}
tracemalloc.start()
for name in sys.argv[1:]:
    tracemalloc.reset_peak()
    try:
        readers[name.partition("-")[0]](Path(name))
    except InputError as error:
        print(json.dumps([name, str(error), tracemalloc.get_traced_memory()[1]]))
"""
STARTS = {
    "orbit-table": "",
    "orbit-sp3": precise(),
    "orbit-oem": "CCSDS_OEM_VERS = 2.0\n",
    "orbit-omm": orbit_samples.OMM_KVN,
    "orbit-tle": orbit_samples.TLE,
    "log-table": "",
    "log-rinex": observed([0]),
    "ephemeris-sp3": precise(),
    "ephemeris-navigation": navigation(3, record(3)),
    "windows": orbit_samples.WINDOWS,
    "gravity": orbit_samples.GFC,
    "almanac": "",
    "scenario": "",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize("filler", [b"1", b"\n"], ids=["one line", "only line ends"])
def test_480_mib_are_refused_by_every_reader_under_a_cap_on_memory(tmp_path, filler):
    body = gzip.compress(filler * 2**20) * 480
    (tmp_path / "observations").write_text(observed([0]))
    for name, start in STARTS.items():
        (tmp_path / name).write_bytes(gzip.compress(start.encode()) + body)
    command = [sys.executable, "-c", READ_ALL, *STARTS]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=300)
    refusals = [json.loads(line) for line in done.stdout.splitlines()]
    assert [name for name, _, _ in refusals] == list(STARTS), done.stderr
    for name, message, peak_bytes in refusals:
        assert message.startswith((f"{name}, line ", "almanac holds more than the limit")), message
        assert message.count(name) == 1
        assert "; " in message
        assert peak_bytes < 10e6, name


def test_a_line_is_refused_only_past_the_limit(tmp_path):
    longest = "a\n" * 7 + "b" * text.MAX_LINE_CHARACTERS
    (tmp_path / "a").write_text(longest + "\nc")
    assert text.read_text(tmp_path / "a") == longest + "\nc"
    (tmp_path / "a").write_text(longest + "b\nc")
    with pytest.raises(InputError, match="line 8 is longer than the limit of 100,000"):
        text.read_text(tmp_path / "a")


def test_xml_needs_no_line_ends(tmp_path):
    (tmp_path / "a").write_text(orbit_samples.oem_xml(range(0, 8000, 10)).replace("\n", " "))
    assert (tmp_path / "a").stat().st_size > text.MAX_LINE_CHARACTERS
    assert read_orbit(tmp_path / "a").end_ns == orbit_samples.instants(7990)


def test_what_a_reader_keeps_is_limited_too(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("<oem>\n<!--" + ">" * 2**21)
    with pytest.raises(InputError, match="line 2: no element ends within 1,000,000 characters"):
        read_orbit(tmp_path / "a")
    (tmp_path / "a").write_text("CCSDS_OEM_VERS = 2.0\n" + "".join(f"K{at} = 1\n" for at in range(2000)))
    with pytest.raises(InputError, match="line 1001: there are over 1000 different keywords"):
        read_orbit(tmp_path / "a")
    monkeypatch.setattr(elements, "MAX_SETS", 2)
    (tmp_path / "a").write_text(orbit_samples.TLE * 3)
    with pytest.raises(InputError, match="limit of 2 element sets"):
        read_orbit(tmp_path / "a")


@given(
    st.text("a\r\n\0é\u2212\xa0", max_size=30),
    st.sampled_from(["utf-8", "utf-16", "utf-32", "cp1252"]),
    st.integers(8, 13),
)
def test_the_text_does_not_depend_on_where_the_pieces_end(tmp_path_factory, tail, encoding, size):
    path, data = tmp_path_factory.getbasetemp() / "pieces", ("a" * 200 + tail).encode(encoding, "ignore")
    path.write_bytes(data)
    expected = text.decode(data, "a").split("\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_PIECE_BYTES", size)
        file = text.File(path)
        assert (list(text.lines(file)), text.count_lines(file)) == (expected, len(expected))


def test_padding_at_the_end_is_no_line(tmp_path):
    (tmp_path / "a").write_bytes(b"a\n" + bytes(2**20))
    assert text.read_text(tmp_path / "a") == "a\n"


def test_every_reading_of_a_growing_file_agrees_and_a_shrinking_one_is_refused(tmp_path):
    (tmp_path / "a").write_text("a\nb")
    file = text.File(tmp_path / "a")
    assert list(text.lines(file)) == ["a", "b"]
    (tmp_path / "a").write_text("a\nbc\nd")
    assert list(text.lines(file)) == ["a", "b"]
    (tmp_path / "a").write_text("a")
    with pytest.raises(InputError, match="cut short while it was being read"):
        list(text.lines(file))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_table_can_come_through_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "a")
    data = gzip.compress(orbit_samples.table(range(0, 600, 10)).encode())
    threading.Thread(target=(tmp_path / "a").write_bytes, args=[data], daemon=True).start()
    assert read_orbit(tmp_path / "a").end_ns == orbit_samples.instants(590)
