"""Where the processes listen by default, and where a receiver's serial line is."""

import ipaddress
import re
from urllib.parse import urlsplit

from protocols.errors import InputError

GPS_ADDRESS = "tcp://127.0.0.1:5601"
GROUND_ADDRESS = "tcp://127.0.0.1:5602"
DEFAULT_BAUD = 9600
BITS_PER_BYTE = 10
MIN_BAUD = 50
MAX_BAUD = 4_000_000


def tcp_address(address: str) -> tuple[str, int] | None:
    """The host and port of tcp://HOST:PORT, or None for a device path."""
    problem = InputError(
        f"{address!r} is not a receiver's address: write a device such as /dev/ttyUSB0 or COM3, "
        "or tcp://HOST:PORT"
    )
    if not address.strip() or not address.isprintable():
        raise problem
    if "://" not in address and not address.lower().startswith("tcp:"):
        return None
    try:
        url = urlsplit(address)
        host, port = url.hostname or "", url.port
        host.encode("idna")
    except ValueError:
        raise problem from None
    extras = url.path.strip("/") or url.query or url.fragment or "@" in url.netloc or " " in host
    if url.scheme != "tcp" or not host or port is None or extras:
        raise problem
    return host, port


def host_and_port(address: str, example: str) -> tuple[str, int]:
    """Of an address with the same scheme as the example."""
    match = re.fullmatch(rf"{example[:6]}(\[[0-9a-fA-F:]+\]|[\w.*-]+):(\d{{1,5}})", address)
    if not match or not 0 < int(match[2]) < 65_536:
        raise InputError(f"{address!r} is not an address: write it like {example}")
    return match[1].strip("[]"), int(match[2])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
