"""Other people's indexed MCAP readers find every message of a recording."""

import shutil
import subprocess
from pathlib import Path

import pytest
from mcap.reader import SeekingReader

import navsim
from sim.ground import recording


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Several chunks, in which a delay on the downlink puts messages out of order."""
    folder = tmp_path_factory.mktemp("run")
    faults = [{"kind": "jitter", "link": "telemetry", "delay": 2}]
    navsim.run(navsim.load_scenario("cubesat", {"duration": "1h", "faults": faults}), folder, in_process=True)
    entries = [(f"/{one.role}/{one.kind}", one.seq) for one in recording.read(folder) if one.role]
    return folder / "recording.mcap", sorted(entries)


def test_python(run):
    with run[0].open("rb") as file:
        reader = SeekingReader(file, validate_crcs=True)
        assert len(reader.get_summary().chunk_indexes) > 2
        assert all(chunk.message_index_offsets for chunk in reader.get_summary().chunk_indexes)
        for topics in (None, ["/nav/solution"]):
            found = [(channel.topic, one.sequence) for _, channel, one in reader.iter_messages(topics)]
            assert sorted(found) == [one for one in run[1] if not topics or one[0] in topics]


def test_typescript(run):
    node = shutil.which("node")
    if (
        not node
        or subprocess.run(
            [node, "-e", "require('@mcap/core'); require('fzstd')"], capture_output=True
        ).returncode
    ):
        pytest.skip("needs node, with @mcap/core and fzstd on NODE_PATH")
    script = Path(__file__).with_name("count_messages.cjs")
    lines = subprocess.run(
        [node, script, run[0]], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert sorted((topic, int(number)) for topic, number in map(str.split, lines)) == run[1]
