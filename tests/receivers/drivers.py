"""What flight drivers send at start-up, and a reader of the answers that shares no code with navsim."""

import io
import struct

from pyubx2 import SET, UBXMessage, UBXReader

ARDUPILOT = [
    b"\r\n\r\nunlogall\r\n",
    b"log bestposb ontime 0.2 0 nohold\r\n",
    b"log bestvelb ontime 0.2 0 nohold\r\n",
    b"log psrdopb onchanged\r\n",
]
CTS_SAT_1 = [b"log versiona once\r\n\0", b"log timea once\r\n\0", b"log bestxyza once\r\n\0"]


def ubx(kind, payload=b""):
    """From the class and the id in hexadecimal."""
    body = bytes.fromhex(kind) + struct.pack("<H", len(payload)) + payload
    a = b = 0
    for byte in body:
        a = (a + byte) % 256
        b = (b + a) % 256
    return b"\xb5\x62" + body + bytes([a, b])


def valset(layers=1, **items):
    return UBXMessage.config_set(
        layers, 0, [(f"CFG_{key}", value) for key, value in items.items()]
    ).serialize()


def power_down(duration_ms, on_input):
    return UBXMessage(
        "RXM", "RXM-PMREQ", SET, version=0, duration=duration_ms, backup=1, force=1, uartrx=on_input
    ).serialize()


MON_VER = ubx("0a04")
PX4 = [
    valset(
        UART1_STOPBITS=1, UART1_DATABITS=0, UART1_PARITY=0, UART1INPROT_UBX=1, UART1INPROT_NMEA=0,
        UART1OUTPROT_UBX=1, UART1OUTPROT_NMEA=0,
    ),
    valset(UART1_BAUDRATE=115_200),
    MON_VER,
    valset(UART1INPROT_RTCM3X=1, USBINPROT_UBX=1, USBINPROT_NMEA=0, USBOUTPROT_UBX=1, USBOUTPROT_NMEA=0),
    valset(
        NAVSPG_FIXMODE=3, NAVSPG_UTCSTANDARD=3, NAVSPG_DYNMODEL=7, ODO_USE_ODO=0, ITFM_ENABLE=1,
        RATE_MEAS=125, RATE_NAV=1, RATE_TIMEREF=0,
    ),
    valset(**{
        f"MSGOUT_UBX_{name}_{port}": rate
        for name, rate in {"NAV_PVT": 1, "NAV_DOP": 1, "NAV_SAT": 10, "NAV_STATUS": 1, "MON_RF": 1}.items()
        for port in ("UART1", "USB")
    }),
]  # fmt: skip
PX4_BEFORE_VALSET = [
    ubx("0600", b"".join(struct.pack("<BxHIIHH4x", port, 0, 0x8D0, 38_400, 0x21, 1) for port in (1, 3))),
    MON_VER,
    ubx("0608", struct.pack("<3H", 200, 1, 0)),
    ubx("0624", struct.pack("<HBB32x", 5, 7, 2)),
    *(ubx("0601", bytes.fromhex(rate)) for rate in ("010701", "010301", "010401", "013000", "0a0901")),
]


def parsed(data):
    """UBX and NMEA, up to a frame that has not all come."""
    return [message for _, message in UBXReader(io.BytesIO(data), quitonerror=0) if message]


def novatel_logs(data):
    import novatel_edie as edie

    parser = edie.oem.Parser()
    parser.write(data)
    return [item for item in parser if isinstance(item, edie.oem.Message)]
