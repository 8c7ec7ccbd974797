"""Reading NovAtel's BESTXYZ, or BESTPOS with BESTVEL, and their PSR twins. Time tags are milliseconds."""

import math
import re
import struct
from collections.abc import Callable, Sequence
from typing import Any

from protocols import gpstime
from protocols.gpstime import MILLISECOND
from protocols.messages import Fix
from protocols.receivers import geometry
from protocols.receivers.epoch import Epoch
from protocols.receivers.framing import Frame
from protocols.receivers.novatel_logs import CLOCKS, HEADER, LOGS, RESPONSE_BIT, encode
from protocols.receivers.reader import Context, Reader, nanoseconds, reported

BESTXYZ_ID = LOGS["BESTXYZ"].number

# Each kind of log in binary, and as words: "w" is a name, "n" a number, and "-" is not read.
_LAYOUTS = {
    "XYZ": (struct.Struct("<II3d3fII3d3f4s3f8B"), "wwnnnnnnwwnnnnnn-n---n------"),
    "POS": (struct.Struct("<II3dfI3f4s2f8B"), "wwnnnnwnnn----n------"),
    "VEL": (struct.Struct("<IIff3d4s"), "wwn-nnn-"),
}
_KINDS = {source + kind: kind for source in ("BEST", "PSR") for kind in _LAYOUTS}
_NAMES = {LOGS[name].number: name for name in _KINDS}
_UNSET_CLOCKS = ("UNKNOWN", "APPROXIMATE", CLOCKS["UNKNOWN"], CLOCKS["APPROXIMATE"])
"""Times that do not come from the satellites."""
_COMPUTED, _WGS84 = ("SOL_COMPUTED", 0), ("WGS84", 61)
_UNMEASURED = ("NONE", 0, "FIXEDPOS", 1, "FIXEDHEIGHT", 2, "PROPAGATED", 19)
_QUOTED = re.compile(r'"[^"]*"')

_Fields = Sequence[Any]


def encode_fix(fix: Fix, binary: bool) -> bytes:
    return encode("BESTXYZ", "B" if binary else "A", Epoch(fix.time_ns, fix))


def encode_no_fix(time_ns: int, binary: bool) -> bytes:
    return encode("BESTXYZ", "B" if binary else "A", Epoch(time_ns))


def _is_measured(fields: _Fields) -> bool:
    return fields[0] in _COMPUTED and fields[1] not in _UNMEASURED


def _from_xyz(fields: _Fields) -> dict[str, Any]:
    values = {"position_m": fields[2:5], "position_sigma_m": reported(tuple(fields[5:8]))}
    if _is_measured(fields[8:10]):
        values |= {"velocity_mps": fields[10:13], "velocity_sigma_mps": reported(tuple(fields[13:16]))}
        values["velocity_latency_s"] = round(fields[17], 6)
    return values | {"satellites": int(fields[21]) or None}


def _from_geodetic(place: _Fields, motion: _Fields | None) -> dict[str, Any]:
    latitude, longitude, height_m, undulation_m, datum, north_m, east_m, up_m = place[2:10]
    if datum not in _WGS84:
        raise ValueError("not on the WGS84 datum")
    values: dict[str, Any] = {
        "position_m": geometry.from_geodetic(latitude, longitude, height_m + undulation_m)
    }
    axes = list(zip(*geometry.north_east_down(latitude, longitude), strict=True))
    values["position_sigma_m"] = reported(geometry.rotate_sigmas(axes, (north_m, east_m, up_m)))
    if motion and _is_measured(motion):
        speed_mps, track, climb_mps = motion[4], math.radians(motion[5]), motion[6]
        local = speed_mps * math.cos(track), speed_mps * math.sin(track), -climb_mps
        values |= {"velocity_mps": geometry.rotate(axes, local), "velocity_latency_s": round(motion[2], 6)}
    return values | {"satellites": int(place[14]) or None}


class NovatelReader(Reader):
    """A position log waits for a richer log of its epoch, unless the epoch before had none."""

    def __init__(self, context: Context, emit: Callable[[Fix], None]) -> None:
        super().__init__(context, emit)
        self._parts: dict[str, _Fields] = {}
        self._time_ns = self._arrival_ns = 0
        self._expected, self._settled = {"XYZ", "VEL"}, False

    def read(self, frame: Frame) -> None:
        log = (self._from_binary if frame.protocol == "novatel-binary" else self._from_text)(frame.data)
        if log is None:
            self.skipped["other_message"] += 1
            return
        kind, clock, week, of_week_ns, fields = log
        if not 0 <= week <= 0xFFFF or of_week_ns > gpstime.WEEK:
            raise ValueError("not a GPS time")
        if not _is_measured(fields) or clock in _UNSET_CLOCKS:
            self.skipped["no_time" if _is_measured(fields) else "no_fix"] += kind != "VEL"
            return
        time_ns = gpstime.from_week(self.context.full_week(week), of_week_ns)
        if time_ns != self._time_ns or kind in self._parts:
            self.close_epoch()
            self._time_ns, self._arrival_ns = time_ns, frame.arrival_ns
        self._parts[kind] = fields
        if kind == "XYZ" or self._expected <= self._parts.keys():
            self._settle()

    def close_epoch(self) -> None:
        try:
            self._settle()
        except ValueError:
            self.skipped["malformed"] += 1
        self._expected = self._parts.keys() & {"XYZ", "VEL"} if self._parts else self._expected
        self._parts, self._settled = {}, False

    def _settle(self) -> None:
        parts = self._parts
        if not self._settled and parts.keys() & {"XYZ", "POS"}:
            self._settled = True
            values = (
                _from_xyz(parts["XYZ"]) if "XYZ" in parts else _from_geodetic(parts["POS"], parts.get("VEL"))
            )
            self.emit(Fix(time_ns=self._time_ns, sent_ns=self._arrival_ns, **values))

    def _from_text(self, data: bytes) -> tuple[str, str | int, int, int, _Fields] | None:
        text = _QUOTED.sub("_", data.decode())  # a station's name may hold a comma or a space
        if is_abbreviated := text.startswith("<"):
            header, body = text[1:].splitlines()[0].split(), text.rpartition("<")[2].split()
        else:
            header, body = (half.split(",") for half in text[1:-9].partition(";")[::2])
        kind = _KINDS.get(header[0] if is_abbreviated else header[0].removesuffix("A"))
        if kind is None:
            return None
        letters = _LAYOUTS[kind][1]
        if len(header) != 10 or len(body) < len(letters) or (is_abbreviated and len(body) > len(letters)):
            raise ValueError("fields are missing")
        self.context.doubts["unchecked"] += is_abbreviated
        fields = [float(word) if letter == "n" else word for word, letter in zip(body, letters, strict=False)]
        if not all(math.isfinite(one) for one in fields if isinstance(one, float)):
            raise ValueError("not a number")
        return kind, header[4], int(header[5]), nanoseconds(header[6]), fields

    def _from_binary(self, data: bytes) -> tuple[str, str | int, int, int, _Fields] | None:
        _, header_size, message, form, _, size, _, _, clock, week, of_week_ms, *_ = HEADER.unpack_from(data)
        if message not in _NAMES or form & RESPONSE_BIT:
            return None
        layout = _LAYOUTS[kind := _KINDS[_NAMES[message]]][0]
        if size < layout.size:
            raise ValueError("fields are missing")
        return kind, clock, week, of_week_ms * MILLISECOND, layout.unpack_from(data, header_size)
