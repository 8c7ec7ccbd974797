"""Coverage-guided fuzzing of the receiver decoder and of the emulator's command parser.

    python benchmarks/fuzz_receivers.py decoder -max_total_time=60
    python benchmarks/fuzz_receivers.py commands -max_total_time=60

Needs atheris. Each input is tried as it is and with its checksums made good, so that mutations reach
the parsers behind them. Further arguments go to libFuzzer.
"""

import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["protocols", "sim"]):
    from protocols import gpstime
    from protocols.errors import InputError
    from protocols.messages import Fix
    from protocols.receivers import framing
    from protocols.receivers.stream import PROTOCOLS, Decoder, encode_fix, encode_no_fix
    from sim.receiver.serial_commands import CommandInterpreter

NOW_NS = gpstime.parse("2016-12-31T23:59:60", "UTC")
COMMANDS = [
    b"LOG COM1 BESTXYZA ONTIME 1 0.5 HOLD\r\nlog bestxyzb once\r\n",
    b"UNLOG BESTXYZ\r\nUNLOGALL THISPORT TRUE\r\nPOWER ON AIDED\r\n",
    b"#LOGA,THISPORT,0,0,UNKNOWN,0,0.0,0,0,0;COM1,BESTXYZB,ONTIME,1e1,0,NOHOLD*00000000\r\n",
]


def with_good_checksums(data: bytes) -> bytes:
    data = re.sub(rb"#([^#*]*)\*\w{8}", lambda m: b"#%b*%08x" % (m[1], framing.novatel_crc(m[1])), data)
    data = re.sub(rb"\$([^$*]*)\*\w\w", lambda m: b"$%b*%02X" % (m[1], framing.nmea_checksum(m[1])), data)
    mended = bytearray(data)
    for sync in re.finditer(rb"\xb5\x62..(..)", data, re.DOTALL):
        end = sync.end() + int.from_bytes(sync[1], "little")
        mended[end : end + 2] = framing.ubx_checksum(mended[sync.start() + 2 : end])
    for sync in re.finditer(rb"\xaa\x44\x12(.)....(..)", data, re.DOTALL):
        end = sync.start() + sync[1][0] + int.from_bytes(sync[2], "little")
        mended[end : end + 4] = framing.novatel_crc(mended[sync.start() : end]).to_bytes(4, "little")
    return bytes(mended)


def fuzz_decoder(data: bytes) -> None:
    """Nothing raises, the buffer stays bounded, and every fix is valid and can be written again."""
    piece = 16 + len(data) % 200
    for stream in (data, with_good_checksums(data)):
        decoder, fixes = Decoder(near_ns=NOW_NS if len(data) % 2 else None), []
        for start in range(0, len(stream), piece):
            fixes += decoder.feed(stream[start : start + piece])
            assert decoder.buffered_bytes <= framing.MAX_FRAME_BYTES + 10
        for fix in fixes + decoder.finish():
            Fix.model_validate(fix.model_dump())
            protocol = PROTOCOLS[len(data) // 2 % len(PROTOCOLS)]
            try:
                encode_fix(protocol, fix)
            except InputError:
                assert protocol == "ubx"


def fuzz_commands(data: bytes) -> None:
    """Nothing raises, a receiver that is off never answers, and an echoed answer gets none."""
    for stream in (data, with_good_checksums(data)):
        commands = CommandInterpreter("novatel-ascii")
        assert not commands.hear(stream + b"\n", powered=False).answers
        answers = commands.hear(stream[:9], True).answers + commands.hear(stream[9:] + b"\n", True).answers
        assert set(commands.due(NOW_NS)) <= set(PROTOCOLS)
        assert not commands.hear(b"".join(answers) + b"\n", True).answers


def decoder_seeds() -> list[bytes]:
    fix = Fix(time_ns=NOW_NS, position_m=(4e6, -5e6, 2e6), velocity_mps=(5e3, 5e3, 2e3), satellites=8)
    later = fix.model_copy(update={"time_ns": NOW_NS + 1_000_400_000, "position_sigma_m": (3.0, 4.0, 5.0)})
    epochs = [encode_fix(protocol, each) for each in (fix, later) for protocol in PROTOCOLS]
    acquiring = [encode_no_fix(protocol, NOW_NS) for protocol in PROTOCOLS]
    ubx = encode_fix("ubx", fix)
    return [*epochs, *acquiring, b"".join(epochs), ubx[:82] + ubx[182:]]  # the last has no NAV-PVT


def main() -> None:
    targets = {"decoder": (fuzz_decoder, decoder_seeds()), "commands": (fuzz_commands, COMMANDS)}
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(__doc__)
    target, seeds = targets[sys.argv[1]]
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory(prefix="fuzz-receivers-") as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *sys.argv[2:]], target)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
