"""One orbit as other tools and receivers write it. Nothing here uses the readers."""

import json
import struct
import zlib
from datetime import timedelta
from functools import reduce
from operator import xor

import numpy as np
from formats.orbit_samples import OMM, START, START_NS, circle

LEAP_S = 18
WEEK, OF_WEEK_S = divmod(START_NS // 10**9, 604_800)
AXIS_M, FLATTENING = 6_378_137.0, 1 / 298.257223563
SECONDS = np.arange(12) * 10.0


def utc(second, weeks=0):
    return START + timedelta(weeks=weeks, seconds=float(second) - LEAP_S)


def gregorian(second):
    return f"{utc(second):%d %b %Y %H:%M:%S.%f}"[:-3]


def geodetic(state):
    """Degrees and metres, by fixed-point iteration; and the velocity to the north, the east and up."""
    (x, y, z), e2, latitude = state[:3], FLATTENING * (2 - FLATTENING), 0.0
    for _ in range(20):
        normal = AXIS_M / np.sqrt(1 - e2 * np.sin(latitude) ** 2)
        latitude = np.arctan2(z + e2 * normal * np.sin(latitude), np.hypot(x, y))
    longitude, height = np.arctan2(y, x), np.hypot(x, y) / np.cos(latitude) - normal
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([*(np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)])), np.sin(latitude)])
    return (
        np.degrees(latitude),
        np.degrees(longitude),
        height,
        *(np.array([np.cross(up, east), east, up]) @ state[3:]),
    )


def _rows(seconds, states, write):
    return "".join(write(t, s) + "\n" for t, s in zip(seconds, states, strict=True))


def _numbers(values, width=18, digits=9):
    return "".join(f"{value:{width}.{digits}f}" for value in values)


def stk_ephemeris(seconds, states):
    return (
        f"stk.v.12.0\n\nBEGIN Ephemeris\n\nNumberOfEphemerisPoints {len(seconds)}\n"
        f"ScenarioEpoch {gregorian(0)}\nInterpolationMethod Lagrange\nCentralBody Earth\n"
        "CoordinateSystem Fixed\n\nEphemerisTimePosVel\n\n"
        + _rows(seconds, states, lambda t, s: " ".join(f"{value:.14e}" for value in (t, *s)))
        + "\nEND Ephemeris\n"
    )


def stk_report(seconds, states):
    names = "".join(f"{name:>18}" for name in ("x (km)", "y (km)", "z (km)"))
    names += "".join(f"{name:>18}" for name in ("vx (km/sec)", "vy (km/sec)", "vz (km/sec)"))
    return (
        f"{'15 Mar 2024 09:30:00':>100}\nSatellite-Cube:  Fixed Position & Velocity\n\n\n"
        f"       Time (UTCG)      {names}\n{'-' * 24}{('    ' + '-' * 14) * 6}\n"
        + _rows(seconds, states, lambda t, s: gregorian(t) + _numbers(s / 1e3))
    )


def gmat_report(seconds, states):
    names = ["Cube.UTCGregorian", *(f"Cube.EarthFixed.{name}" for name in ("X", "Y", "Z", "VX", "VY", "VZ"))]
    return _rows([0], [0], lambda *_: "".join(f"{name:26}" for name in names)) + _rows(
        seconds, states, lambda t, s: f"{gregorian(t):26}" + "".join(f"{v / 1e3:<26.10f}" for v in s)
    )


def eof(seconds, states):
    def osv(second, state):
        tags = zip(("X", "Y", "Z", "VX", "VY", "VZ"), state, strict=True)
        values = "".join(f'<{k} unit="m{"/s" * (len(k) - 1)}">{value:.6f}</{k}>' for k, value in tags)
        return f"<OSV><UTC>UTC={utc(second).isoformat()}</UTC>{values}<Quality>NOMINAL</Quality></OSV>"

    return (
        '<?xml version="1.0" ?>\n<Earth_Explorer_File>\n<Earth_Explorer_Header><Variable_Header>'
        "<Ref_Frame>EARTH_FIXED</Ref_Frame></Variable_Header></Earth_Explorer_Header>\n"
        f'<Data_Block type="xml"><List_of_OSVs count="{len(seconds)}">\n{_rows(seconds, states, osv)}'
        "</List_of_OSVs></Data_Block></Earth_Explorer_File>\n"
    )


def geodetic_table(seconds, states):
    return "time_utc,latitude_deg,longitude_deg,altitude_m\n" + _rows(
        seconds, states, lambda t, s: "{},{:.10f},{:.10f},{:.4f}".format(utc(t).isoformat(), *geodetic(s))
    )


def quoted_table(seconds, states):
    return _rows(
        seconds, states, lambda t, s: f'"{utc(t):%Y-%m-%d %H:%M:%S} UTC" PosVec 17 {_numbers(s[:3] / 1e3)} 3'
    )


def grouped_fraction_table(seconds, states):
    return "Timestamp (UTC),r_ITRF_x,r_ITRF_y,r_ITRF_z\n" + _rows(
        seconds, states, lambda t, s: "{:%Y-%m-%d %H:%M:%S}.000.000,{:.4f},{:.4f},{:.4f}".format(utc(t), *s)
    )


_FLAT = {key: value for key, value in OMM.items() if key not in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")}
del _FLAT["MEAN_ELEMENT_THEORY"]
OMM_CSV = ",".join(_FLAT) + "\n" + ",".join(_FLAT.values()) + "\n"
OMM_JSON = json.dumps(
    [{key: value if key in ("OBJECT_NAME", "EPOCH") else float(value) for key, value in _FLAT.items()}]
).replace("5.0,", "5,")


def tle(number="45999", bstar=" 10000-3", kind=0, motion=15.2):
    """Of 14 March 2024, at noon."""
    lines = (
        f"1 {number}U 24001A   24074.50000000  .00000000  00000-0 {bstar} {kind}  999",
        f"2 {number}  70.0000 120.0000 0010000 160.0000 200.0000 {motion:11.8f}  123",
    )
    return "".join(f"{one}{sum(int(c) if c.isdigit() else c == '-' for c in one) % 10}\n" for one in lines)


def novatel(name, second, body, weeks=0):
    text = (
        f"{name}A,COM1,0,80.0,FINESTEERING,{WEEK + weeks},{OF_WEEK_S + second:.3f},02000020,44cf,16807;{body}"
    )
    return f"#{text}*{zlib.crc32(text.encode(), 0xFFFFFFFF) ^ 0xFFFFFFFF:08x}\r"


def _xyz(state, kind="SINGLE"):
    return (
        "SOL_COMPUTED,{},{:.4f},{:.4f},{:.4f},2.0,2.0,2.0,SOL_COMPUTED,DOPPLER_VELOCITY,{:.4f},{:.4f},{:.4f},"
        '0.02,0.02,0.02,"",0.000,0.000,0.000,12,11,11,0,0,02,00,01'
    ).format(kind, *state)


def bestxyz(seconds, states, weeks=0, kind="SINGLE"):
    return _rows(seconds, states, lambda t, s: novatel("BESTXYZ", t, _xyz(s, kind), weeks))


def abbreviated(seconds, states, weeks=0):
    def log(second, state):
        header = f"COM1 0 80.0 FINESTEERING {WEEK + weeks} {OF_WEEK_S + second:.3f} 02000020 44cf 16807"
        return f"[COM1]<BESTXYZ {header}\r\n<     {_xyz(state).replace(',', ' ')}\r"

    return _rows(seconds, states, log)


def bestpos(seconds, states, weeks=0):
    def logs(second, state):
        latitude, longitude, height, north, east, up = geodetic(state)
        place = f"{latitude:.11f},{longitude:.11f},{height - 30:.4f},30.0000,WGS84,2.0,2.0,2.0"
        speed = f"{np.hypot(north, east):.4f},{np.degrees(np.arctan2(east, north)) % 360:.6f},{up:.4f}"
        bodies = {
            "BESTPOS": f'SOL_COMPUTED,SINGLE,{place},"",0.000,0.000,12,11,11,0,00,02,00,01',
            "BESTVEL": f"SOL_COMPUTED,DOPPLER_VELOCITY,0.000,0.000,{speed},0.0",
        }
        return "\n".join(novatel(name, second, body, weeks) for name, body in bodies.items())

    return _rows(seconds, states, logs)


def sentence(text, checked=True):
    return f"${text}" + f"*{reduce(xor, text.encode()):02X}" * checked + "\r"


def pinav(seconds, states, weeks=0):
    def both(second, state):
        return "\n".join(
            sentence(
                f"PSLS{kind},{OF_WEEK_S + second:.7f},{(WEEK + weeks) % 1024},{x:.3f},{y:.3f},{z:.3f},7,2.6"
            )
            for kind, (x, y, z) in (("P", state[:3]), ("V", state[3:]))
        )

    return _rows(seconds, states, both)


def nmea(seconds, states, weeks=0, checked=True, dated=True, geoid="0.0"):
    def epoch(second, state):
        latitude, longitude, height = geodetic(state)[:3]
        place = ",".join(
            f"{int(abs(angle)):0{digits}d}{abs(angle) % 1 * 60:011.8f},{letters[int(angle < 0)]}"
            for angle, digits, letters in ((latitude, 2, "NS"), (longitude, 3, "EW"))
        )
        when = utc(second, weeks)
        lines = [f"GPZDA,{when:%H%M%S}.00,{when:%d,%m,%Y},00,00"] * dated
        lines.append(f"GPGGA,{when:%H%M%S}.00,{place},1,09,1.0,{height:.3f},M,{geoid},M,,")
        return "\n".join(sentence(line, checked) for line in lines)

    return _rows(seconds, states, epoch)


def ubx(kind, layout, *values):
    body = kind + struct.pack("<H" + layout, struct.calcsize("<" + layout), *values)
    sums = np.cumsum(list(body))
    return b"\xb5\x62" + body + bytes([sums[-1] % 256, sums.sum() % 256])


def _ubx_epochs(seconds, states):
    for second, state in zip(seconds, states, strict=True):
        cm = np.round(state * 100).astype(int).tolist()
        yield round((OF_WEEK_S + second) * 1000), cm[:3], cm[3:]


def nav_sol(seconds, states, weeks=0):
    return b"".join(
        ubx(b"\x01\x06", "IihBB3iI3iIHBBI", ms, 0, WEEK + weeks, 3, 0x0D, *r, 300, *v, 5, 150, 0, 9, 0)
        for ms, r, v in _ubx_epochs(seconds, states)
    )


def seldom_dated_ubx(seconds, states, weeks=0):
    return b"".join(
        ubx(b"\x01\x01", "I3iI", ms, *r, 300)
        + ubx(b"\x01\x11", "I3iI", ms, *v, 5)
        + ubx(b"\x01\x20", "IihbBI", ms, 0, WEEK + weeks, LEAP_S, 7, 20) * (at % 5 == 2)
        for at, (ms, r, v) in enumerate(_ubx_epochs(seconds, states))
    )


def week_table(seconds, states, weeks=0):
    return "gps_week,tow,x_m,y_m,z_m\n" + _rows(
        seconds, states, lambda t, s: "{},{},{:.3f},{:.3f},{:.3f}".format(WEEK + weeks, OF_WEEK_S + t, *s)
    )


ORBITS = {
    "stk.e": stk_ephemeris,
    "stk.txt": stk_report,
    "gmat.txt": gmat_report,
    "orbit.EOF": eof,
    "geodetic.csv": geodetic_table,
    "quoted.txt": quoted_table,
    "grouped.csv": grouped_fraction_table,
}
LOGS = {
    "abbreviated.log": abbreviated,
    "bestpos.log": bestpos,
    "bestxyz.log": bestxyz,
    "pinav.nmea": pinav,
    "gga.nmea": nmea,
    "sol.ubx": nav_sol,
    "seldom.ubx": seldom_dated_ubx,
    "weeks.csv": week_table,
}


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def files():
    """One small file of each kind, by name."""
    made = {name: write(SECONDS, circle(SECONDS)) for name, write in (ORBITS | LOGS).items()}
    made |= {
        "omm.csv": OMM_CSV,
        "omm.json": OMM_JSON,
        "bare.nmea": nmea(SECONDS, circle(SECONDS), checked=False),
    }
    return {name: as_bytes(content) for name, content in made.items()}
