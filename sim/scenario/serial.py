"""The `[serial]` table."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from protocols.address import DEFAULT_BAUD, MAX_BAUD, MIN_BAUD, tcp_address
from protocols.errors import InputError
from protocols.receivers.framing import Protocol
from protocols.settings import Settings


class SerialSettings(Settings):
    """The receiver's output in a real protocol, for hardware or software that reads one."""

    protocol: Protocol = "novatel-ascii"
    """What is logged from the start: "novatel-ascii", "novatel-binary", "ubx" or "nmea"."""
    port: str = "pty"
    """Where: "pty", "tcp://127.0.0.1:PORT" to listen (0 picks a port), or a serial device's path."""
    baud: Annotated[int, Field(ge=MIN_BAUD, le=MAX_BAUD)] = DEFAULT_BAUD
    """Bits a second, at 10 bits a byte."""
    link: Path | None = None
    """A path at which to make a symbolic link to the pseudo-terminal, so that its name is known."""
    direct: bool | None = None
    """Leave the port to your own reader, and feed the navigation directly. Left out: only for a device."""

    @property
    def is_direct(self) -> bool:
        is_device = self.port != "pty" and not tcp_address(self.port)
        return is_device if self.direct is None else self.direct

    @field_validator("port")
    @classmethod
    def _is_an_address(cls, port: str) -> str:
        tcp_address(port)
        return port

    @field_validator("link")
    @classmethod
    def _locate(cls, link: Path | None, info: ValidationInfo) -> Path | None:
        # Not a FilePath, which would follow the link that an earlier run left.
        base = Path((info.context or {}).get("base", "."))
        return link and (base / link.expanduser()).absolute()

    @model_validator(mode="after")
    def _links_only_a_pty(self) -> Self:
        if self.link and self.port != "pty":
            raise InputError('link names a pseudo-terminal: remove it, or set port = "pty"')
        return self
