"""A flight log of any kind, told apart by its content."""

from dataclasses import dataclass
from pathlib import Path

from protocols.errors import InputError
from protocols.messages import Fix, Ranges
from protocols.receivers.stream import Decoder, looks_like_receiver_log
from protocols.text import decode, read_bytes
from sim.formats.fix_table import parse_fix_table
from sim.formats.gnss import is_rinex_observations, read_ranges
from sim.scenario.table import TableOptions

_PIECE_BYTES = 4096


@dataclass(frozen=True)
class FlightLog:
    format: str
    measurements: list[Fix] | list[Ranges]
    """In time order."""
    skipped: dict[str, int]


def _decode_receiver_log(data: bytes, near_ns: int | None) -> FlightLog:
    decoder = Decoder(near_ns=near_ns)
    fixes = [
        fix for at in range(0, len(data), _PIECE_BYTES) for fix in decoder.feed(data[at : at + _PIECE_BYTES])
    ]
    fixes += decoder.finish()
    return FlightLog(
        str(decoder.protocol), sorted(fixes, key=lambda fix: fix.time_ns), dict(+decoder.skipped)
    )


def read_log(path: Path, ephemeris: list[Path], table: TableOptions, near_ns: int | None = None) -> FlightLog:
    """`near_ns` resolves a receiver's 10-bit week numbers."""
    data = read_bytes(path)
    if is_rinex_observations(data):
        ranges = read_ranges(path, ephemeris)
        log = FlightLog("rinex", ranges.epochs, ranges.skipped)
    elif ephemeris:
        raise InputError(
            f"{path} is not a RINEX observation file, so it has no use for --ephemeris: leave that out"
        )
    elif looks_like_receiver_log(data):
        log = _decode_receiver_log(data, near_ns)
    else:
        text = decode(data, str(path))
        if looks_like_receiver_log(retyped := text.encode()):  # saved again by an editor, say as UTF-16
            log = _decode_receiver_log(retyped, near_ns)
        else:
            fixes = parse_fix_table(text, str(path), table)
            log = FlightLog("table", fixes.fixes, fixes.skipped)
    if not log.measurements:
        passed = ", ".join(f"{count} {reason}" for reason, count in log.skipped.items()) or "nothing"
        raise InputError(
            f"{path} holds no fix (skipped: {passed}): log position messages while the receiver has one"
        )
    return log
