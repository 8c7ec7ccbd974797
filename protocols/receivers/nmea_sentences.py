"""An epoch as NMEA 0183 sentences. Heights are above the ellipsoid, with a geoid separation of zero."""

import math

from protocols import gpstime
from protocols.receivers import geometry
from protocols.receivers.epoch import SIGNAL_DBHZ, Epoch, Satellite
from protocols.receivers.framing import nmea_checksum

MINUTE_DECIMALS = 6  # 2 mm in low orbit
OF_A_FIX = ("ZDA", "RMC", "GGA")
"""The date goes first, so that the fix is whole when its GGA is."""
NAMES = ("ZDA", "RMC", "VTG", "GGA", "GSA", "GSV", "GLL")

_KNOT_MPS = 1852 / 3600


def _angle(degrees: float, width: int, hemispheres: str) -> str:
    unit = 10**MINUTE_DECIMALS
    whole, rest = divmod(round(abs(degrees) * 60 * unit), 60 * unit)
    return f"{whole:0{width}d}{rest // unit:02d}.{rest % unit:0{MINUTE_DECIMALS}d},{hemispheres[degrees < 0]}"


def _in_view(satellites: tuple[Satellite, ...]) -> list[str]:
    """GSV has four satellites to a sentence, and no elevation below the horizon."""
    each = [
        f",{prn:02d},{max(round(elevation), 0):02d},{round(azimuth) % 360:03d},{SIGNAL_DBHZ}"
        for prn, elevation, azimuth in satellites
    ]
    pages = ["".join(each[at : at + 4]) for at in range(0, len(each), 4)] or [""]
    return [f"{len(pages)},{number},{len(each):02d}{page}" for number, page in enumerate(pages, 1)]


def sentences(epoch: Epoch) -> dict[str, bytes]:
    """Each of `NAMES`, with its line end."""
    day, hour, minute, of_minute_ns = gpstime.to_calendar(epoch.time_ns, "UTC")
    second, rest_ns = divmod(of_minute_ns, gpstime.SECOND)
    clock = f"{hour:02d}{minute:02d}{second:02d}." + f"{rest_ns:09d}".rstrip("0").ljust(2, "0")
    view, (status, mode) = epoch.view, ("A", "A") if epoch.fix else ("V", "N")
    pdop, hdop, vdop = (f"{dop:.1f}" for dop in (view.pdop, view.hdop, view.vdop)) if view else ("", "", "")
    angles, knots, course, kmph, quality = ",,,", "", "", "", "0,00,,,,,"
    if epoch.fix:
        fix = geometry.moved(epoch.fix, epoch.time_ns, 0.0)
        latitude, longitude, height_m = geometry.to_geodetic(fix.position_m)
        angles = f"{_angle(latitude, 2, 'NS')},{_angle(longitude, 3, 'EW')}"
        if fix.velocity_mps is not None:
            north, east, _ = geometry.rotate(geometry.north_east_down(latitude, longitude), fix.velocity_mps)
            speed_mps = math.hypot(north, east)
            knots, kmph = f"{speed_mps / _KNOT_MPS:.2f}", f"{speed_mps * 3.6:.2f}"
            course = f"{round(math.degrees(math.atan2(east, north)), 3) % 360:.3f}"
        count = "" if fix.satellites is None else f"{fix.satellites:02d}"
        quality = f"1,{count},{hdop},{height_m:.3f},M,0.0,M"
    prns = ",".join(([f"{one.prn:02d}" for one in epoch.satellites] + [""] * 12)[:12])
    fields = {
        "ZDA": [f"{clock},{day:%d,%m,%Y},00,00"],
        "RMC": [f"{clock},{status},{angles},{knots},{course},{day:%d%m%y},,,{mode}"],
        "VTG": [f"{course},T,,M,{knots},N,{kmph},K,{mode}"],
        "GGA": [f"{clock},{angles},{quality},,"],
        "GSA": [f"A,{3 if epoch.fix else 1},{prns},{pdop},{hdop},{vdop}"],
        "GSV": _in_view(epoch.satellites),
        "GLL": [f"{angles},{clock},{status},{mode}"],
    }
    return {name: b"".join(_framed(f"GP{name},{one}") for one in some) for name, some in fields.items()}


def _framed(body: str) -> bytes:
    return f"${body}*{nmea_checksum(body.encode()):02X}\r\n".encode()
