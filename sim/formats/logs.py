"""A flight log of any kind, told apart by its content."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.messages import Fix, Ranges
from protocols.receivers.stream import Decoder, looks_like_receiver_log
from protocols.text import File
from sim.formats import packed_fixes
from sim.formats.fix_table import pack_fix_table
from sim.formats.gnss import is_rinex_observations, pack_ranges
from sim.formats.sequences import Packed
from sim.scenario.table import TableOptions

_PIECE_BYTES = 4096


@dataclass(frozen=True)
class FlightLog:
    format: str
    measurements: list[Fix] | list[Ranges]
    """In time order."""
    skipped: dict[str, int]


def _evenly(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """In pieces of one size, as that decides when the decoder stops waiting for a richer fix."""
    rest = b""
    for piece in pieces:
        data = rest + piece
        end = len(data) - len(data) % _PIECE_BYTES
        yield from (data[at : at + _PIECE_BYTES] for at in range(0, end, _PIECE_BYTES))
        rest = data[end:]
    yield rest


def _decode_receiver_log(
    pieces: Iterable[bytes], near_ns: int | None
) -> tuple[str, Packed[Fix], dict[str, int]]:
    decoder = Decoder(near_ns=near_ns)

    def decoded() -> Iterator[Fix]:
        for piece in _evenly(pieces):
            yield from decoder.feed(piece)
        yield from decoder.finish()

    fixes = packed_fixes.from_messages(decoded())
    return str(decoder.protocol), fixes, dict(+decoder.skipped)


def read_log(path: Path, ephemeris: list[Path], table: TableOptions, near_ns: int | None = None) -> FlightLog:
    """`near_ns` resolves a receiver's 10-bit week numbers."""
    form, measurements, skipped = pack_log(path, ephemeris, table, near_ns)
    return FlightLog(form, list(measurements), skipped)


def pack_log(
    path: Path, ephemeris: list[Path], table: TableOptions, near_ns: int | None = None
) -> tuple[str, Packed[Any], dict[str, int]]:
    """The parts of a `FlightLog`, for a log of any length."""
    file = File(path)
    start = next(file.pieces())
    measurements: Packed[Any]
    if is_rinex_observations(start):
        form, (measurements, skipped) = "rinex", pack_ranges(file, str(path), ephemeris)
    elif ephemeris:
        raise InputError(
            f"{path} is not a RINEX observation file, so it has no use for --ephemeris: leave that out"
        )
    elif looks_like_receiver_log(start):
        file.check()
        form, measurements, skipped = _decode_receiver_log(file.pieces(), near_ns)
    elif looks_like_receiver_log(file.head().encode()):  # saved again by an editor, say as UTF-16
        form, measurements, skipped = _decode_receiver_log(map(str.encode, file.blocks()), near_ns)
    else:
        form, (measurements, skipped) = "table", pack_fix_table(file, str(path), table)
    if not measurements:
        passed = ", ".join(f"{count} {reason}" for reason, count in skipped.items()) or "nothing"
        raise InputError(
            f"{path} holds no fix (skipped: {passed}): log position messages while the receiver has one"
        )
    return form, measurements, skipped
