"""Fuzz the readers of what a run exchanges and stores: `python -m benchmarks.fuzz_runs TARGET SECONDS`.

Needs atheris. Only `InputError` may escape a file reader, and nothing may escape the flight cycle.
"""

import contextlib
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import atheris

from navsvc.flight import Flight
from navsvc.settings import FlightConfig

# Compiled kernels cannot be instrumented, so only what parses is.
with atheris.instrument_imports(
    include=["sim.scenario_file", "sim.scenario", "sim.ground", "sim.analysis", "tomllib", "mcap"]
):
    from protocols import codec, gpstime, log, settings
    from protocols.errors import InputError
    from protocols.messages import Command, Fix, Pseudorange, Ranges, Sighting, Tracking
    from sim.analysis.from_recording import load_run
    from sim.analysis.summary import summarise
    from sim.scenario import file as scenario_file

FIXTURES = Path(__file__).parent.parent / "tests" / "fixtures" / "v1"
NOW_NS = gpstime.parse("2024-03-01T00:03:00")
FIX = Fix(time_ns=NOW_NS, position_m=(7e6, 0, 0), velocity_mps=(0, 0, 7500))
CONFIG = FlightConfig(filter={"gravity_degree": 2}, data_sheet={"pseudoranges": True})
SCRATCH = Path(tempfile.mkdtemp())
for _function in (codec.decode, settings.parse_duration, gpstime.parse, Flight._begin, Flight._read_inbox):
    atheris.instrument_func(_function)


def _cycles(flight: Flight, *frames: bytes) -> None:
    for at, frame in enumerate(frames):
        flight.deliver(frame)
        flight.step(NOW_NS + at * gpstime.SECOND)
        for message in (*flight.outputs(), flight.close()):
            codec.decode(codec.encode(message))


def message(data: bytes) -> None:
    start = Command(
        time_ns=NOW_NS, action="upload_state", position_m=FIX.position_m, velocity_mps=FIX.velocity_mps
    )
    _cycles(Flight(CONFIG), codec.encode(start), data, data)


def checkpoint(data: bytes) -> None:
    flight = Flight(FlightConfig())
    flight.resume(data)
    _cycles(flight, codec.encode(FIX), b"")


def scenario(data: bytes) -> None:
    with contextlib.suppress(InputError):
        loaded = scenario_file.from_toml(data.decode(errors="replace"), "fuzz")
        scenario_file.from_toml(scenario_file.to_toml(loaded), "resolved")


def recording(data: bytes) -> None:
    (SCRATCH / "recording.mcap").write_bytes(data)
    with contextlib.suppress(InputError):
        summarise(load_run(SCRATCH))


_MESSAGES = (
    FIX,
    Ranges(
        time_ns=NOW_NS,
        ranges=[Pseudorange(prn=k, range_m=2e7, position_m=(2.6e7, 1e6 * k, 1e5 * k * k)) for k in range(5)],
    ),
    Tracking(
        time_ns=NOW_NS,
        sightings=[Sighting(station="a", position_m=(6.4e6, 0, 0), quantity="azimuth", value=1, sigma=0.1)],
    ),
    Command(time_ns=NOW_NS + 10**9, action="announce_burn", delta_v_mps=(0, 1, 0)),
)
TARGETS: dict[str, tuple[Callable[[bytes], None], Callable[[], list[bytes]]]] = {
    "message": (message, lambda: [codec.encode(one) for one in _MESSAGES]),
    "checkpoint": (checkpoint, lambda: [(FIXTURES / "checkpoint.msgpack").read_bytes()]),
    "scenario": (
        scenario,
        lambda: [
            path.read_bytes() for path in (*scenario_file.BUNDLED.glob("*.toml"), FIXTURES / "scenario.toml")
        ],
    ),
    "recording": (recording, lambda: [(FIXTURES / "recording.mcap").read_bytes()]),
}

if __name__ == "__main__":
    log.configure("fuzz")
    target, samples = TARGETS[sys.argv[1]]
    corpus = SCRATCH / "corpus"
    corpus.mkdir()
    for number, sample in enumerate(samples()):
        (corpus / str(number)).write_bytes(sample)
        target(sample)
    atheris.Setup(
        [sys.argv[0], str(corpus), f"-max_total_time={sys.argv[2]}", f"-artifact_prefix={SCRATCH}/"], target
    )
    atheris.Fuzz()
