"""The scenario's tables about the bench itself: faults, commands, replaced processes, recording, logs."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, ValidationInfo, field_validator, model_validator

from protocols.address import DEFAULT_BAUD, MAX_BAUD, MIN_BAUD, host_and_port
from protocols.errors import InputError
from protocols.gpstime import LATEST_NS, ns
from protocols.settings import Duration, FilePath, Settings, Vector
from sim.scenario.table import TableOptions

LINK_FAULTS = ("delay", "jitter", "loss", "duplicate", "reorder", "corrupt")
CONTENT_FAULTS = ("outlier", "bias", "frozen", "time_jump")
PROCESS_FAULTS = ("stall", "kill")
# For each kind of fault: the keys that it needs, then those that it may have.
_FAULT_KEYS = {
    "delay": ("delay", "link probability"),
    "jitter": ("delay", "link probability"),
    "loss": ("", "link probability"),
    "duplicate": ("", "link probability copies"),
    "reorder": ("probability", "link delay"),
    "corrupt": ("", "link probability"),
    "outlier": ("probability size_m", ""),
    "bias": ("offset_m", "offset_mps probability"),
    "frozen": ("", ""),
    "time_jump": ("offset_s", "probability"),
    "stall": ("process duration", ""),
    "kill": ("process", ""),
}

Offset = Annotated[float, Field(ge=-1e8, le=1e8)]


class Fault(Settings):
    """Something that goes wrong. Its random draws follow the scenario's seed."""

    kind: Literal[
        "delay", "jitter", "loss", "duplicate", "reorder", "corrupt",
        "outlier", "bias", "frozen", "time_jump",
        "stall", "kill",
    ]  # fmt: skip
    """What goes wrong: on a link, in the measurements, or to a process."""
    at: Duration = 0.0
    """When it begins, counted from the start of the run."""
    duration: Duration | None = None
    """Left out, it lasts to the end; a killed process is restarted at once."""
    link: Literal["fixes", "power", "telemetry"] | None = None
    """To the flight service (the default), from it to the receiver, or from it to the logger."""
    process: Literal["gps", "nav", "ground"] | None = None
    """Which one stalls or is killed."""
    probability: Annotated[float, Field(ge=0, le=1)] | None = None
    """The share of messages struck; left out, all."""
    delay: Annotated[Duration, Field(le=3600)] | None = None
    """The delay, the greatest jitter, or how long a reordered message is held (2.5 s)."""
    copies: Annotated[int, Field(ge=1, le=1000)] | None = None
    """How many duplicates; left out, one."""
    size_m: Annotated[float, Field(gt=0, le=1e8)] | None = None
    """The largest outlier. Sizes spread evenly in their logarithm, from 100 m or a tenth of this."""
    offset_m: tuple[Offset, Offset, Offset] | None = None
    """The bias, Earth-fixed."""
    offset_mps: tuple[Offset, Offset, Offset] | None = None
    """The bias of the velocity."""
    offset_s: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None
    """Added to the time tags."""

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        needed, optional = (names.split() for names in _FAULT_KEYS[self.kind])
        for key in needed:
            if getattr(self, key) is None:
                raise InputError(f'a "{self.kind}" fault needs {key}: add it')
        for key, value in self:
            if value is not None and key not in ("kind", "at", "duration", *needed, *optional):
                raise InputError(f'a "{self.kind}" fault has no use for {key}: remove it')
        if self.kind == "corrupt" and self.link == "telemetry":
            raise InputError('a downlink checks its frames, so corruption there is a "loss" fault: use that')
        return self

    def span_ns(self, start_ns: int) -> tuple[int, int]:
        begin_ns = start_ns + ns(self.at)
        if self.duration is None:
            return begin_ns, begin_ns if self.kind == "kill" else LATEST_NS
        return begin_ns, begin_ns + ns(self.duration)


class ScheduledCommand(Settings):
    """A command to the flight service. `[[burns]]` announces burns."""

    at: Duration
    """When it is sent, counted from the start of the run."""
    action: Literal["reset", "upload_state"]
    """Drop the estimate and start from the next fixes, or replace it."""
    position_m: Vector | None = None
    """The uploaded state at that time, Earth-fixed."""
    velocity_mps: Vector | None = None
    """Goes with the position."""
    position_sigma_m: Annotated[float, Field(ge=1e-6, le=1e8)] = 100.0
    """Its uncertainty on each axis."""
    velocity_sigma_mps: Annotated[float, Field(ge=1e-9, le=1e5)] = 0.1
    """The same for velocity."""
    tle: FilePath | None = None
    """A TLE or OMM file, which gives the state and its sigmas."""

    @model_validator(mode="after")
    def _has_a_state(self) -> Self:
        if self.tle and (self.action == "reset" or self.position_m):
            raise InputError("tle is the state for upload_state, in place of position_m: remove one")
        state = (*(self.position_m or ()), *(self.velocity_mps or ()))
        if self.action == "upload_state" and not self.tle and (len(state) < 6 or max(map(abs, state)) > 1e9):
            raise InputError("upload_state needs position_m and velocity_mps, in m and m/s; or tle")
        return self


class NavigationSettings(Settings):
    """Your own navigation: a filter in a Python file, or a program in place of the flight service."""

    file: FilePath | None = None
    """A Python file with a subclass of `navsim.Filter`, to fly in place of navsim's filter."""
    options: dict[str, JsonValue] | None = None
    """Keyword arguments for that class."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A program and its arguments to launch, in which {gps}, {ground} and {serial} become addresses."""
    folder: FilePath | None = None
    """Where it runs; left out, the scenario's folder."""
    endpoint: str | None = None
    """Launch nothing: the emulator listens at this address and waits for your program to join."""
    ground_endpoint: str | None = None
    """Where the logger listens; left out, the port after `endpoint`."""
    join_timeout: Annotated[Duration, Field(gt=0)] = 180.0
    """The run fails if `command` has not joined it after this long."""

    @field_validator("command", mode="before")
    @classmethod
    def _split(cls, command: object) -> object:
        import shlex

        return shlex.split(command) if isinstance(command, str) else command

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(way is not None for way in (self.file, self.command, self.endpoint)) != 1:
            raise InputError("give either command or endpoint, or else file")
        if self.options and not self.file:
            raise InputError("options are for the class in file: add that, or remove them")
        return self


class HardwareSettings(Settings):
    """A real receiver, in place of the emulator. There is then no truth."""

    port: str
    """A serial device, or tcp://HOST:PORT. The protocol is detected."""
    baud: Annotated[int, Field(ge=MIN_BAUD, le=MAX_BAUD)] = DEFAULT_BAUD
    """Of the serial device."""


class FeedSettings(Settings):
    """Solutions, health and events for other programs, while a run is going."""

    zmq: str | None = None
    """Publish them at this address, such as "tcp://127.0.0.1:5610"; `navsim.subscribe` reads it."""
    ccsds: str | None = None
    """Send them as CCSDS space packets to this address, such as "udp://127.0.0.1:10015"."""

    @field_validator("zmq", "ccsds")
    @classmethod
    def _is_an_address(cls, address: str, info: ValidationInfo) -> str:
        host_and_port(
            address, "tcp://127.0.0.1:5610" if info.field_name == "zmq" else "udp://127.0.0.1:10015"
        )
        return address


class RecordingSettings(Settings):
    keep_every: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    """After the summary is made from every cycle, keep one cycle in this many in the recording."""


class LogSettings(Settings):
    """A log to filter in place of the emulator. `navsim filter` fills this in."""

    file: FilePath
    """Fixes as a table, NovAtel, UBX or NMEA; or RINEX observations."""
    ephemeris: list[FilePath] = []
    """GPS orbits and clocks for RINEX: SP3 or broadcast."""
    truth: FilePath | None = None
    """An orbit file to score against."""
    truth_time_scale: Literal["GPS", "UTC", "TAI", "TT"] | None = None
    """For a truth that is a table and does not say."""
    truth_table: TableOptions | None = None
    """As `[table]`, for a truth that is a table beside a log that is one too."""
    tle: FilePath | None = None
    """A TLE or OMM, or a history of them, to check the log's times against and to start a sparse log from."""
