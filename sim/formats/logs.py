"""A flight log of any kind, told apart by its content."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from protocols.errors import InputError
from protocols.gpstime import WEEK
from protocols.messages import Fix, Ranges
from protocols.receivers.stream import Decoder, looks_like_receiver_log, unchecked_protocols
from protocols.text import File
from sim.formats import eras, packed_fixes
from sim.formats.fix_table import pack_fix_table
from sim.formats.gnss import is_rinex_observations, pack_ranges
from sim.formats.orbits import orbit_kind
from sim.formats.sequences import Packed
from sim.formats.unread import refuse_known
from sim.scenario.table import TableOptions

_PIECE_BYTES = 4096
_DOUBTS = {
    "unchecked": "messages have no checksum, so damage to them cannot be seen",
    "no_geoid": "GGA sentences have no geoid separation; heights above sea level would be up to 100 m off",
}
_WITH_A_FIX = {"nme": "GGA with RMC or ZDA", "ubx": "NAV-PVT", "nov": "BESTXYZ or BESTPOS"}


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
    read: Callable[[], Iterable[bytes]], source: str, near_ns: int | None, era_ns: int | None
) -> tuple[str, Packed[Fix], dict[str, int]]:
    """With nothing to date it by, a log whose weeks have rolled over is read again in its likeliest era."""
    start = next(iter(read()))
    decoder = Decoder(near_ns=near_ns, era_ns=era_ns, unchecked=unchecked_protocols(start))

    def decoded() -> Iterator[Fix]:
        for piece in chain(_evenly(read()), [b"\n" * (b"\0" not in start)]):
            yield from decoder.feed(piece)
        yield from decoder.finish()

    fixes, weeks = packed_fixes.from_messages(decoded()), np.array(sorted(decoder.context.written_weeks))
    is_dated, doubts = (near_ns or era_ns) is not None, decoder.context.doubts
    if fixes and not is_dated and len(weeks) and (doubts["rollover"] or weeks[0] < 1024):
        decoder = Decoder(era_ns=eras.likeliest_ns(weeks * WEEK), unchecked=unchecked_protocols(start))
        fixes, doubts = packed_fixes.from_messages(decoded()), decoder.context.doubts
        doubts["rollover"] = doubts["rollover"] or len(fixes) * (weeks[-1] < 1024)
    if fixes and doubts["rollover"]:
        eras.warn(source, min(doubts["rollover"], len(fixes)), fixes[0].time_ns, is_dated)
    for doubt, text in _DOUBTS.items():
        if fixes and doubts[doubt]:
            structlog.get_logger().warning(f"{source}: {doubts[doubt]:,} {text}")
    return str(decoder.protocol), fixes, dict(+decoder.skipped)


def is_table(path: Path) -> bool:
    """Whether `read_log` will try it as one."""
    file = File(path)
    start = next(file.pieces())
    return not (
        is_rinex_observations(start) or any(map(looks_like_receiver_log, (start, file.head().encode())))
    )


def read_log(path: Path, ephemeris: list[Path], table: TableOptions, near_ns: int | None = None) -> FlightLog:
    """`near_ns` resolves a receiver's 10-bit week numbers."""
    form, measurements, skipped = pack_log(path, ephemeris, table, near_ns)
    return FlightLog(form, list(measurements), skipped)


def pack_log(
    path: Path,
    ephemeris: list[Path],
    table: TableOptions,
    near_ns: int | None = None,
    era_ns: int | None = None,
    l1_only: bool = False,
) -> tuple[str, Packed[Any], dict[str, int]]:
    """The parts of a `FlightLog`, for a log of any length. `era_ns` is within a year of it."""
    file = File(path)
    start = next(file.pieces())
    measurements: Packed[Any]
    if is_rinex_observations(start):
        form, (measurements, skipped) = "rinex", pack_ranges(file, str(path), ephemeris, l1_only)
    elif ephemeris:
        raise InputError(
            f"{path} is not a RINEX observation file, so it has no use for --ephemeris: leave that out"
        )
    elif looks_like_receiver_log(start):
        file.check()
        form, measurements, skipped = _decode_receiver_log(file.pieces, str(path), near_ns, era_ns)
    elif looks_like_receiver_log(file.head().encode()):  # saved again by an editor, say as UTF-16
        form, measurements, skipped = _decode_receiver_log(
            lambda: map(str.encode, file.blocks()), str(path), near_ns, era_ns
        )
    elif kind := orbit_kind(file):
        flag = "--tle" if kind in ("TLE", "OMM") else "--truth"
        raise InputError(
            f"{path} is an orbit ({kind}), not a log: give it with {flag} beside a log, or as orbit.file"
        )
    else:
        refuse_known(file, str(path), "log")
        form, (measurements, skipped) = "table", pack_fix_table(file, str(path), table, near_ns or era_ns)
    if not measurements and form == "nmea" and skipped.get("no_time"):
        raise InputError(
            f"{path} has no date, as GGA holds only the time of day: give the day of its first fix in UTC, "
            "like --set orbit.start=2024-03-01"
        )
    if not measurements:
        passed = ", ".join(f"{count} {reason}" for reason, count in skipped.items()) or "nothing"
        wanted = _WITH_A_FIX.get(form[:3], "positions")
        raise InputError(f"{path} holds no fix (skipped: {passed}): log {wanted} while the receiver has one")
    return form, measurements, skipped
