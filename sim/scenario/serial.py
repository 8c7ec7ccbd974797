"""The `[serial]` table."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from protocols.address import DEFAULT_BAUD, MAX_BAUD, MIN_BAUD, tcp_address
from protocols.errors import InputError
from protocols.receivers.framing import Protocol
from protocols.settings import Settings


class SerialSettings(Settings):
    """The receiver's output in a real protocol, for hardware or software that reads one."""

    model: Literal["oem7", "ublox"] | None = None
    """Answer drivers as that receiver does: "oem7" for a NovAtel OEM7, or "ublox" for a u-blox M9."""
    protocol: Protocol | None = None
    """What is logged from the start: "novatel-ascii", "novatel-binary", "ubx" or "nmea".

    Left out: the first, or with a model what it sends as it leaves the factory.
    """
    port: str = "pty"
    """Where: "pty", "tcp://127.0.0.1:PORT" to listen (0 picks a port), or a serial device's path."""
    baud: Annotated[int, Field(ge=MIN_BAUD, le=MAX_BAUD)] = DEFAULT_BAUD
    """Bits a second, at 10 bits a byte."""
    link: Path | None = None
    """A path at which to make a symbolic link to the pseudo-terminal, so that its name is known."""
    direct: bool | None = None
    """Leave the port to your own reader, and feed the navigation directly.

    Left out: for a device, and for a model without a protocol.
    """

    @model_validator(mode="before")
    @classmethod
    def _default_protocol(cls, values: Any) -> Any:
        is_plain = isinstance(values, dict) and not values.get("model") and not values.get("protocol")
        return values | {"protocol": "novatel-ascii"} if is_plain else values

    @property
    def is_direct(self) -> bool:
        is_device = self.port != "pty" and not tcp_address(self.port)
        return is_device or not self.protocol if self.direct is None else self.direct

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
    def _agrees(self) -> Self:
        if self.link and self.port != "pty":
            raise InputError('link names a pseudo-terminal: remove it, or set port = "pty"')
        spoken = {"oem7": ("novatel-ascii", "novatel-binary", "nmea"), "ublox": ("ubx", "nmea")}
        if self.model and self.protocol and self.protocol not in spoken[self.model]:
            raise InputError(
                f'model = "{self.model}" cannot send {self.protocol}: remove protocol, or choose from '
                + ", ".join(spoken[self.model])
            )
        return self
