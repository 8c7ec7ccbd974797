"""What a receiver knows at one instant, from which each protocol's messages are made."""

from typing import NamedTuple

from protocols.messages import Fix

SIGNAL_DBHZ = 45
"""The strength that is stated for every satellite."""


class Satellite(NamedTuple):
    prn: int
    elevation_deg: float
    azimuth_deg: float


class SkyView(NamedTuple):
    """The satellites in a fix, and their dilutions of precision."""

    satellites: tuple[Satellite, ...]
    gdop: float
    pdop: float
    hdop: float
    vdop: float
    tdop: float


class Epoch(NamedTuple):
    time_ns: int
    fix: Fix | None = None
    view: SkyView | None = None
    measured: bool = True
    """False between the receiver's own epochs, where a driver has asked for a higher rate."""

    @property
    def satellites(self) -> tuple[Satellite, ...]:
        return self.view.satellites if self.view else ()
