"""Every message that crosses a wire. docs/reference/protocol.md says who sends which, and when.

Vectors are Earth-fixed (ITRF), velocities are relative to the turning Earth, and units are SI.
"""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, model_validator

from protocols.gpstime import LATEST_NS

PROTOCOL_VERSION = 1
MAX_OBSERVATIONS = 24
MIN_SPEED, MAX_SPEED = 1e-3, 1e6

Count = Annotated[int, Field(ge=0, lt=2**63)]
TimeNs = Annotated[int, Field(ge=0, le=LATEST_NS)]
Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Sigma = Annotated[float, Field(ge=1e-9, le=1e9)]
Vector = tuple[Number, Number, Number]
Sigmas = tuple[Sigma, Sigma, Sigma]
Strength = Annotated[float, Field(ge=0, le=100)]
Text = Annotated[str, Field(max_length=1000)]

Role = Literal["gps", "nav", "ground", "operator"]
Mode = Literal["initialising", "tracking", "coasting", "degraded", "recovering"]
Verdict = Literal[
    "accepted", "starting", "reset", "gated", "duplicate", "too_old", "future", "not_in_orbit", "overload"
]
MODES: tuple[Mode, ...] = get_args(Mode)
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
USED_VERDICTS = VERDICTS[:3]


class Part(BaseModel):
    """Unknown fields are ignored, so that a later release can add some."""

    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True)


class Message(Part):
    type: str
    """The kind of message, which is also the name of its stream."""
    v: Literal[1] = 1
    """Protocol version."""
    seq: Count = 0
    """Position in the sender's stream of this type, from 0."""
    time_ns: TimeNs
    """The GPS time that the content holds for, in nanoseconds since 1980-01-06."""
    sent_ns: Count = 0
    """The sender's monotonic clock when it sent the message; 0 if unknown."""


class Fix(Message):
    """A receiver's own solution."""

    type: Literal["fix"] = "fix"
    position_m: Vector
    velocity_mps: Vector | None = None
    position_sigma_m: Sigmas | None = None
    """One sigma on each axis, as the receiver reports it."""
    velocity_sigma_mps: Sigmas | None = None
    velocity_latency_s: Annotated[float, Field(ge=0, le=10)] = 0.0
    """The velocity holds this long before `time_ns`."""
    satellites: Annotated[int, Field(ge=0, le=255)] | None = None
    pdop: Annotated[float, Field(ge=0)] | None = None


class Pseudorange(Part):
    prn: Annotated[int, Field(ge=0, le=255)]
    range_m: Number
    """Code range on L1."""
    range_l2_m: Number | None = None
    position_m: Vector
    """The GPS satellite at the GPS time equal to the message's `time_ns`."""
    velocity_mps: Vector = (0.0, 0.0, 0.0)
    clock_s: Annotated[float, Field(ge=-1, le=1)] = 0.0
    """Its clock minus GPS time, without the periodic relativistic term."""
    strength_dbhz: Strength | None = None
    """Carrier-to-noise density on L1."""
    strength_l2_dbhz: Strength | None = None
    phase_m: Number | None = None
    """Carrier phase on L1 times its wavelength. It grows with the range, and has an unknown constant."""
    phase_l2_m: Number | None = None
    lost_lock: bool = False
    """Those constants may have changed since the satellite's last measurement."""
    ephemeris_issue: Count = 0
    """Changes when the orbit and the clock come from a new ephemeris, and so may jump."""


class Ranges(Message):
    """One epoch of pseudoranges. `time_ns` is the reading of the receiver's clock."""

    type: Literal["ranges"] = "ranges"
    ranges: Annotated[list[Pseudorange], Field(min_length=1, max_length=MAX_OBSERVATIONS)]
    sigma_m: Sigma | None = None
    """One sigma of a single-frequency range."""


Quantity = Literal["range", "range_rate", "azimuth", "elevation", "right_ascension", "declination"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)


class Sighting(Part):
    """One geometric, instantaneous quantity from one station, in m, m/s or rad.

    Azimuth runs east from north about the WGS84 vertical; right ascension and declination are in GCRF.
    """

    station: Text
    position_m: Vector
    quantity: Quantity
    value: Number
    sigma: Sigma


class Tracking(Message):
    """What ground stations measured at one instant."""

    type: Literal["tracking"] = "tracking"
    sightings: Annotated[list[Sighting], Field(min_length=1, max_length=MAX_OBSERVATIONS)]


class Truth(Message):
    """Where the satellite really is. Never sent to the flight service."""

    type: Literal["truth"] = "truth"
    position_m: Vector
    velocity_mps: Vector
    attitude: tuple[float, float, float, float] | None = None
    """The unit quaternion, scalar first, that turns a vector in the body's axes into GCRF."""


class ReceiverState(Message):
    """The receiver's state from `time_ns` until the next such message."""

    type: Literal["receiver"] = "receiver"
    state: Literal["off", "acquiring", "tracking"]
    power_w: Annotated[float, Field(ge=0)]


class SerialOutput(Message):
    """How long the epoch `time_ns` took to leave the emulator's serial port."""

    type: Literal["serial"] = "serial"
    size_bytes: Count
    delay_s: float
    """From the first byte being ready to the last being on the line, in simulated seconds."""


class Power(Message):
    """Switch the receiver."""

    type: Literal["power"] = "power"
    on: bool
    aided: bool = False
    """The sender has an orbit and a time to give the receiver."""


class Solution(Message):
    """The estimate at a cycle's time."""

    type: Literal["solution"] = "solution"
    position_m: Vector
    velocity_mps: Vector
    covariance: Annotated[list[float], Field(min_length=21, max_length=21)]
    """Lower triangle by rows of position and velocity: xx, yx, yy, zx, zy, zz, vx-x and so on."""
    mode: Mode
    fix_sent_ns: Count = 0
    """`sent_ns` of the newest measurement first used in this cycle; 0 if there was none."""

    @property
    def position_variances_m2(self) -> Vector:
        xx, _, yy, _, _, zz, *_ = self.covariance
        return xx, yy, zz


class Innovation(Message):
    """What became of the measurement taken at `time_ns`."""

    type: Literal["innovation"] = "innovation"
    source: Literal["fix", "ranges", "tracking"] = "fix"
    verdict: Verdict
    age_s: float = 0.0
    """The cycle's time minus the measurement's."""
    residuals: Annotated[list[float], Field(max_length=MAX_OBSERVATIONS)] = []
    """Measured minus predicted: position then velocity for a fix, else one for each observation."""
    dof: Count = 0
    """How many values `nis` sums; 0 if the measurement never reached the gate."""
    nis: Annotated[float, Field(ge=0)] = 0.0
    """Normalised innovation squared."""
    test_ratio: Annotated[float, Field(ge=0)] = 0.0
    """NIS over its gate, or the largest such among observations. Above 1 is refused."""
    refused: Count = 0
    """Bit i is set if range or sighting i was left out, and bit 24 + i if its phase had slipped."""


class TargetCost(Part):
    """A cycle on `service.target`: its instructions, and the estimate of its time with a range."""

    instructions: Count
    usual_ns: Count
    low_ns: Count
    high_ns: Count
    emulated: bool = True
    """False if it is given the cost of the heaviest earlier cycle that did the same work."""


class Health(Message):
    """One cycle's timing and work. Times are as measured, before `cpu_slowdown`."""

    type: Literal["health"] = "health"
    mode: Mode
    first: bool = False
    """This is the first cycle since the service started."""
    jitter_ns: Count = 0
    """How late the cycle woke."""
    read_ns: Count = 0
    filter_ns: Count = 0
    publish_ns: Count = 0
    messages: Count = 0
    steps: Count = 0
    """RK4 steps."""
    updates: Count = 0
    backlog: Count = 0
    """Messages and measurements left for a later cycle."""
    gravity_degree: Count = 0
    misses: Count = 0
    """Deadlines missed since the last health message, skipped cycles included."""
    dropped: dict[Text, Count] = {}
    """Messages dropped since the last health message, by reason."""
    target: TargetCost | None = None


class Event(Message):
    """Something notable. Repeats are throttled; the counters that they speak of are not."""

    type: Literal["event"] = "event"
    name: Text
    severity: Literal["info", "warning", "error"] = "info"
    text: Text = ""


class Command(Message):
    """An order to the flight service, answered by an `ack`.

    `time_ns` is the time of the uploaded state or the start of the burn.
    """

    type: Literal["command"] = "command"
    id: Count = 0
    action: Literal["reset", "upload_state", "announce_burn"]
    position_m: Vector | None = None
    velocity_mps: Vector | None = None
    position_sigma_m: Sigma = 100.0
    velocity_sigma_mps: Sigma = 0.1
    delta_v_mps: Vector | None = None
    """Radial, along-track and cross-track, spread evenly over `duration_s`."""
    duration_s: Annotated[float, Field(ge=1e-3, le=4e7)] = 1.0
    delta_v_error: Annotated[float, Field(ge=0, le=10)] = 0.05
    """One sigma on each axis, as a share of the burn."""

    @model_validator(mode="after")
    def _has_arguments(self) -> Self:
        if self.action == "upload_state" and (self.position_m is None or self.velocity_mps is None):
            raise ValueError("upload_state needs position_m and velocity_mps")
        if self.action == "announce_burn" and self.delta_v_mps is None:
            raise ValueError("announce_burn needs delta_v_mps")
        return self


class Ack(Message):
    type: Literal["ack"] = "ack"
    id: Count
    accepted: bool
    reason: Text = ""


class Input(Message):
    """What the cycle at `time_ns` read, byte for byte, so that it can be replayed."""

    type: Literal["input"] = "input"
    frame: bytes
    checkpoint: bool = False
    """The bytes are the checkpoint that a restarted service resumed from."""


class Control(Message):
    """An operator's order to the emulator, answered by an `ack`.

    The emulator's own copy, which is recorded, has the time of the first cycle that it applies to.
    """

    type: Literal["control"] = "control"
    time_ns: TimeNs = 0
    id: Count = 0
    action: Literal["pause", "resume", "step", "speed", "inject"]
    cycles: Annotated[int, Field(ge=1, le=10**9)] = 1
    """How many a step runs before it pauses again."""
    speed: Annotated[float, Field(ge=0, le=MAX_SPEED)] = 0.0
    """The new speed, as in `welcome`. In the emulator's copy of any action, that of the cycles to come."""
    fault: dict[Text, Any] = {}
    """What to inject: the keys of a scenario's fault, or `kind` "outage" and a `duration`."""


class Hello(Message):
    """Asks to join, and is repeated until a `welcome` comes."""

    type: Literal["hello"] = "hello"
    time_ns: TimeNs = 0
    role: Role
    boot_id: Text
    """Differs each time the sender starts."""
    clock_id: Text = ""
    """Equal between processes that share a monotonic clock; empty if unknown."""
    sent: dict[Text, Count] = {}
    """The `seq` at which each of the sender's streams starts; 0 if left out."""
    speed: Annotated[float, Field(ge=0)] = 0.0
    """To the logger, from whichever process keeps the run's time: as in `welcome`."""
    scenario: str = ""
    """From the emulator to the logger: the resolved scenario as TOML, if it fits."""
    port: Text = ""
    """From the emulator to the logger: where its serial port is."""
    paused: bool = False


class Welcome(Message):
    """The answer to `hello`. From the emulator it describes the run, whose first cycle is `time_ns`.

    The emulator sends it again whenever `speed` changes, which is 0 while the run is paused.
    """

    type: Literal["welcome"] = "welcome"
    time_ns: TimeNs = 0
    run_id: Text = ""
    """Differs between runs, and stays the same when the emulator is restarted within one."""
    period_ns: Count = 0
    end_ns: TimeNs = 0
    """The time of the last cycle."""
    speed: Annotated[float, Field(ge=0)] = 0.0
    """Simulated seconds in a real one; 0 for lockstep."""
    clock_id: Text = ""
    config: dict[str, Any] = {}
    """The scenario's tables that are meant for the flight service."""
    kills: bool = True
    """False if no fault kills the navigation, so that a `done` need not wait for its checkpoint."""
    own_filter: dict[str, Any] = {}
    """The name of the scenario's `navigation.file` as `file`, and its `options`."""


class Tick(Message):
    """Everything for the cycle at `time_ns` has been sent: run it."""

    type: Literal["tick"] = "tick"
    due_ns: Count = 0
    """When the cycle was due, on the emulator's monotonic clock."""


class Done(Message):
    """Every cycle up to `time_ns` has run.

    With a `time_ns` of 0 it answers `welcome`: the sender is ready.
    """

    type: Literal["done"] = "done"
    batch: Annotated[int, Field(ge=1, le=1000)] = 1
    """When ready: how many ticks it can take in one message in lockstep.

    Above 1 promises no `power` commands.
    """


class Bye(Message):
    """The sender has finished."""

    type: Literal["bye"] = "bye"
    time_ns: TimeNs = 0
    sent: dict[Text, Count] = {}
    """The next `seq` of each of its streams."""


class Status(Message):
    """The logger's view of the run, sent to operators a few times a second."""

    type: Literal["status"] = "status"
    start_ns: TimeNs = 0
    end_ns: TimeNs = 0
    mode: Mode | None = None
    receiver: Text = ""
    error_m: float | None = None
    sigma_m: float | None = None
    """Root of the trace of the position covariance."""
    compute_us: float | None = None
    misses: Count = 0
    recorded: dict[Text, Count] = {}
    """Messages recorded so far, by type."""
    events: list[Event] = []
    """The latest few, oldest first."""
    finished: bool = False
    paused: bool = False
    speed: float = 0.0
    port: Text = ""
    """Where the emulator's serial port is."""
    answer: Ack | None = None
    """The emulator's latest, for an operator whose own was lost with a logger."""


Measurement = Fix | Ranges | Tracking
MESSAGE_TYPES: dict[str, type[Message]] = {
    model.model_fields["type"].default: model for model in Message.__subclasses__()
}
