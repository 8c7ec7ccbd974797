"""The `[orbit]`, `[truth]` and `[[burns]]` tables."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from navsvc.settings import Degree, ForceSettings, Offset
from protocols.errors import InputError
from protocols.gpstime import ns
from protocols.settings import Duration, FilePath, Instant, Settings, Vector
from sim.scenario.receiver import Window, time_of_day_s

Angle = Annotated[float, Field(ge=-360, le=360)]
Scale = Annotated[float, Field(ge=0, le=1000)]

Weather = Literal["quiet", "moderate", "active", "storm", "constant"]

SOLAR_FLUX = {"quiet": 70.0, "moderate": 140.0, "active": 180.0, "storm": 180.0}
ELEMENT_KEYS = (
    "altitude_km",
    "semi_major_axis_km",
    "eccentricity",
    "inclination_deg",
    "sun_synchronous",
    "raan_deg",
    "ltan",
    "argument_of_perigee_deg",
    "true_anomaly_deg",
)
ORBIT_FORMS = {
    "elements": ELEMENT_KEYS,
    "state": ("position_m", "velocity_mps", "frame"),
    "tle": ("tle",),
    "file": ("file", "satellite"),
    "simulator": ("simulator", "options"),
}
"""The ways to give an orbit, and the keys of each."""


def _hours(value: object) -> object:
    return time_of_day_s(value) / 3600 if ":" in str(value) else value


class OrbitSettings(Settings):
    """The orbit, given in one way: by elements, a state, a TLE, a file or another simulator.

    By default 550 km, sun-synchronous.
    """

    start: Instant | None = None
    """UTC, or GPS time if followed by "GPS". Left out: the TLE's or a file's own, else 2024-03-01."""
    altitude_km: Annotated[float, Field(ge=120, le=50_000)] | None = None
    """Osculating semi-major axis minus the equatorial radius."""
    semi_major_axis_km: Annotated[float, Field(ge=6500, le=60_000)] | None = None
    """In place of the altitude."""
    inclination_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    """Left out, the orbit is sun-synchronous."""
    sun_synchronous: bool | None = None
    """Says so outright, in place of an inclination."""
    eccentricity: Annotated[float, Field(ge=0, lt=0.9)] | None = None
    """Left out, this and the three angles are 0. Elements are osculating, in GCRF."""
    raan_deg: Angle | None = None
    """Right ascension of the ascending node."""
    ltan: Annotated[float, BeforeValidator(_hours), Field(ge=0, le=24)] | None = None
    """In place of that, the node's mean local time at the start, as "10:30" or in hours."""
    argument_of_perigee_deg: Angle | None = None
    """From the node to the perigee."""
    true_anomaly_deg: Angle | None = None
    """From the perigee to the satellite at the start."""
    position_m: Vector | None = None
    """The state at the start."""
    velocity_mps: Vector | None = None
    """Goes with the position."""
    frame: Literal["gcrf", "itrf"] | None = None
    """The frame of that state; left out, GCRF."""
    tle: str | list[str] | None = None
    """Its lines. SGP4 gives the state at the start, and the full force model flies on from there."""
    file: FilePath | None = None
    """SP3, OEM or a table of states, interpolated; or a TLE or OMM file."""
    satellite: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    """Which one, in a file that holds several. It also applies to a log's truth and TLE."""
    simulator: FilePath | None = None
    """A Python file with a subclass of `navsim.Simulator`, which gives orbit and attitude step by step."""
    options: dict[str, JsonValue] | None = None
    """Keyword arguments for that class."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = [[key for key in keys if getattr(self, key) is not None] for keys in ORBIT_FORMS.values()]
        clash = [keys[0] for keys in given if keys]
        if self.altitude_km and self.semi_major_axis_km:
            clash = ["altitude_km", "semi_major_axis_km"]
        if self.sun_synchronous and self.inclination_deg is not None:
            clash = ["sun_synchronous", "inclination_deg"]
        if self.ltan is not None and self.raan_deg is not None:
            clash = ["ltan", "raan_deg"]
        if len(clash) > 1:
            raise InputError(f"{clash[0]} and {clash[1]} each say what the orbit is: remove one")
        if given[1] and (self.position_m is None or self.velocity_mps is None):
            raise InputError("a state needs both position_m and velocity_mps")
        if self.sun_synchronous is False and self.inclination_deg is None:
            raise InputError("sun_synchronous = false needs inclination_deg")
        if self.options and not self.simulator:
            raise InputError("options are for the class in simulator: add that, or remove them")
        return self


class AreaChange(Window):
    scale: Scale
    """The area in that time, over that of `[spacecraft]`."""


class TruthSettings(ForceSettings):
    """The forces on a propagated orbit. They differ from what the filter is told, as in flight."""

    gravity_degree: Degree = 120
    """0 is a point mass."""
    drag_scale: Scale = 1.25
    """True drag over that of `[spacecraft]`."""
    radiation_scale: Scale = 1.3
    """True radiation pressure over that of `[spacecraft]`."""
    weather: Weather = "moderate"
    """The air: "quiet", "moderate", "active" or "storm"; or "constant", which is the filter's own."""
    f107: Annotated[float, Field(ge=60, le=300)] | None = None
    """The solar flux F10.7, which sets the air's level. Left out: 70, 140, 180 and 180 for those four."""
    density_file: FilePath | None = None
    """A table of times and the density that the satellite meets, in place of the weather."""
    area_changes: Annotated[list[AreaChange], Field(max_length=10_000)] = []
    """Spans with another area, as in a tumble or safe mode. The filter is not told."""
    antenna_offset_m: tuple[Offset, Offset, Offset] | None = None
    """Where the antenna really is, if not where `[spacecraft]` says."""
    attitude_file: FilePath | None = None
    """A table of times and quaternions, which points the antenna."""

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.f107 and (self.density_file or self.weather == "constant"):
            rival = "density_file" if self.density_file else 'weather = "constant"'
            raise InputError(f"f107 has no effect with {rival}: remove one")
        return self

    @property
    def solar_flux(self) -> float:
        return self.f107 or SOLAR_FLUX[self.weather]


class Burn(Settings):
    """A burn of constant acceleration."""

    at: Duration = 0.0
    """When it starts, counted from `utc` if that is given, and else from the start of the run."""
    utc: Instant | None = None
    """When it starts, as a date and time."""
    delta_v_mps: Vector
    """Radial, along-track and cross-track."""
    duration: Annotated[Duration, Field(ge=0.01)] = 10.0
    """How long it lasts."""
    announced: bool = False
    """Tell the flight service beforehand.

    With an orbit file, which has its own burns, that is all it does.
    """
    announced_error: Annotated[float, Field(ge=0, le=10)] = 0.05
    """The sigma that the flight service is told, as a share of the burn."""

    @model_validator(mode="after")
    def _has_a_time(self) -> Self:
        if not self.model_fields_set & {"at", "utc"}:
            raise InputError("a burn needs at or utc: add one")
        return self

    def span_ns(self, start_ns: int) -> tuple[int, int]:
        begin_ns = (self.utc or start_ns) + ns(self.at)
        return begin_ns, begin_ns + ns(self.duration)
