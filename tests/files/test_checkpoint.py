from pathlib import Path

import pytest

from navsvc import checkpoint
from navsvc.flight import Flight
from protocols.errors import InputError
from protocols.gpstime import SECOND
from sim import api

FIXTURES = Path(__file__).parents[1] / "fixtures"
SEALED = FIXTURES / "v1-crc" / "checkpoint.msgpack"


def flipped(data, bit):
    return (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))


def test_any_flipped_bit_or_cut_is_reported_as_damage():
    data = SEALED.read_bytes()
    assert checkpoint.pack(checkpoint.unpack(data)) == data
    for damaged in [flipped(data, bit) for bit in range(8 * len(data))] + [
        data[:n] for n in range(len(data))
    ]:
        with pytest.raises(InputError, match="damaged"):
            checkpoint.unpack(damaged)


@pytest.mark.parametrize("bit", [None, 12_000])
def test_the_service_resumes_only_from_a_sound_one(bit):
    data = SEALED.read_bytes()
    flight = Flight(api.load_scenario(FIXTURES / "v1" / "scenario.toml").flight_config())
    flight.resume(flipped(data, bit) if bit else data)
    flight.step(checkpoint.unpack(data)["navigator"]["time_ns"] + SECOND)
    assert flight.navigator.has_solution == (not bit)
    assert any("damaged" in event.text for event in flight.events.pending) == bool(bit)


def test_a_file_that_is_no_checkpoint_is_kept(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "notes.txt.new").write_text("mine too")
    file = checkpoint.CheckpointFile(path)
    for _ in range(2):
        file.write(SEALED.read_bytes(), durable=False)
        file.wait(10)
    assert "notes.txt.1.kept" in file.problem
    assert {one.name: one.read_bytes() for one in tmp_path.iterdir()} == {
        "notes.txt": SEALED.read_bytes(),
        "notes.txt.1.kept": b"mine",
        "notes.txt.new": b"mine too",
    }
