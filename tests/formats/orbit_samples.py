"""A two-body orbit in closed form, and small files of it. Nothing here uses the readers."""

from datetime import datetime, timedelta

import numpy as np

from protocols import gpstime

MU = 3.986004415e14
EARTH_RATE = 7.292115e-5
RADIUS = 6_878_000.0
START = datetime(2024, 3, 14, 12)
START_NS = gpstime.parse(START.isoformat())
HEADER = "time_gps,x_m,y_m,z_m,vx_mps,vy_mps,vz_mps"

# The first verification case of Vallado and others, "Revisiting Spacetrack Report #3".
TLE = (
    "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753\n"
    "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667\n"
)
OMM = {
    "OBJECT_NAME": "VANGUARD 1",
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
    "MEAN_ELEMENT_THEORY": "SGP4",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": "10.82419157",
    "ECCENTRICITY": ".1859667",
    "INCLINATION": "34.2682",
    "RA_OF_ASC_NODE": "348.7242",
    "ARG_OF_PERICENTER": "331.7664",
    "MEAN_ANOMALY": "19.3264",
    "NORAD_CAT_ID": "5",
    "BSTAR": ".28098E-4",
}
OMM_KVN = "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{key} = {value}\n" for key, value in OMM.items())
OMM_XML = "<omm>\n" + "".join(f"<{key}>{value}</{key}>\n" for key, value in OMM.items()) + "</omm>\n"
GFC = """product_type gravity_field
earth_gravity_constant 0.3986004415D+15
radius 0.63781363D+07
max_degree 2
norm fully_normalized
tide_system tide_free
end_of_head ====
gfc 0 0 1.0D0 0.0D0
gfc 2 0 -0.484165143790815D-03 0.0D0
gfc 2 1 0.0D0 0.0D0
gfc 2 2 0.243938357328313D-05 -0.140027370385934D-05
"""
WINDOWS = "start,duration_min\n2024-03-14T12:00:00,9.5\n2024-03-14T13:30:00,10.25\n2024-03-14T15:10:30,12\n"


def instants(seconds):
    return START_NS + np.round(np.asarray(seconds) * 1e9).astype(np.int64)


def circle(seconds, turning=True):
    """States on an inclined circle, seen from a frame that turns about z or from one that does not."""
    t = np.asarray(seconds, dtype=float)[:, None]
    n = np.sqrt(MU / RADIUS**3)
    p, q = np.array([0.6, 0.8, 0.0]), np.array([-0.48, 0.36, 0.8])
    r = RADIUS * (np.cos(n * t) * p + np.sin(n * t) * q)
    v = RADIUS * n * (np.cos(n * t) * q - np.sin(n * t) * p)
    if turning:
        v = v - np.cross([0, 0, EARTH_RATE], r)
        for vectors in (r, v):
            flat = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(-1j * EARTH_RATE * t[:, 0])
            vectors[:, 0], vectors[:, 1] = flat.real, flat.imag
    return np.hstack([r, v])


def label(second):
    return (START + timedelta(seconds=float(second))).isoformat()


def table(seconds, states=None, header=HEADER, time=label):
    states = circle(seconds) if states is None else states
    rows = (",".join([time(t), *(f"{x:.6f}" for x in s)]) for t, s in zip(seconds, states, strict=True))
    return "\n".join([header, *rows]) + "\n"


def _metadata(seconds, changes):
    usual = {"OBJECT_NAME": "CUBE", "CENTER_NAME": "EARTH", "REF_FRAME": "ITRF2014", "TIME_SYSTEM": "GPS"}
    return (usual | {"START_TIME": label(seconds[0]), "STOP_TIME": label(seconds[-1])} | changes).items()


def oem(seconds, states=None, **metadata):
    states = circle(seconds) if states is None else states
    lines = ["CCSDS_OEM_VERS = 2.0", "META_START", *(f"{k} = {v}" for k, v in _metadata(seconds, metadata))]
    rows = (
        " ".join([label(t), *(f"{x / 1e3:.9f}" for x in s)]) for t, s in zip(seconds, states, strict=True)
    )
    return "\n".join([*lines, "META_STOP", *rows]) + "\n"


def oem_xml(seconds):
    def elements(pairs):
        return "".join(f"<{key}>{value}</{key}>" for key, value in pairs)

    keys = "EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
    rows = (
        f"<stateVector>{elements(zip(keys, [label(t), *(s / 1e3).round(9)], strict=True))}</stateVector>\n"
        for t, s in zip(seconds, circle(seconds), strict=True)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<oem id="CCSDS_OEM_VERS" version="2.0"><body><segment>\n'
        f"<metadata>{elements(_metadata(seconds, {}))}</metadata>\n"
        f"<data>\n{''.join(rows)}</data></segment></body></oem>\n"
    )


def sp3(seconds, states=None, system="GPS", satellites=("L01",)):
    states = circle(seconds) if states is None else states
    lines = [
        f"#cV2024  3 14 12  0  0.00000000 {len(seconds):7d} ORBIT IGS20 FIT TEST",
        "## 2305 388800.00000000    60.00000000 60383 0.5000000000000",
        f"%c L  cc {system} ccc cccc",
    ]
    for second, state in zip(seconds, states, strict=True):
        lines.append(f"*  {START + timedelta(seconds=float(second)):%Y %m %d %H %M %S.%f}00")
        for name in satellites:
            lines.append(f"P{name}" + "".join(f"{x / 1e3:14.6f}" for x in state[:3]) + "     12.500000")
            if len(state) == 6:
                lines.append(f"V{name}" + "".join(f"{x * 10:14.6f}" for x in state[3:]) + " 999999.999999")
    return "\n".join([*lines, "EOF"]) + "\n"


def files():
    """One small file of each kind, by name."""
    seconds = np.arange(8) * 60.0
    return {
        "fixes.csv": table(seconds / 6 + 0.25),
        "states.csv": table(seconds),
        "windows.csv": WINDOWS,
        "orbit.sp3": sp3(seconds),
        "orbit.oem": oem(seconds),
        "oem.xml": oem_xml(seconds[:4]),
        "orbit.tle": TLE,
        "orbit.omm": OMM_KVN,
        "omm.xml": OMM_XML,
        "field.gfc": GFC,
    }
