"""The `[receiver]`, `[schedule]` and `[[stations]]` tables."""

import re
from collections.abc import Mapping
from datetime import date, time
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from navsvc.settings import Share, either
from protocols.constants import C_A_FADE_DB
from protocols.errors import InputError
from protocols.gpstime import ns
from protocols.messages import MAX_OBSERVATIONS, Quantity
from protocols.settings import Duration, FilePath, PositiveDuration, Settings, Vector, parse_instant
from sim.scenario.acquisition import first_fix_s
from sim.scenario.idle import idle_keys
from sim.scenario.presets import FACTS, PRESETS, Sourced, Value

MAX_LISTED = 100_000
RAW_IONOSPHERE_M, RAW_IONOSPHERE_VARIATION = 1.0, 1.0

Metres = Annotated[float, Field(ge=0, le=1e7)]
Speed = Annotated[float, Field(ge=0, le=1e4)]
Watts = Annotated[float, Field(ge=0, le=1000)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
Span = Annotated[Duration, Field(ge=1e-3)]


class Window(Settings):
    at: Duration
    """When it begins, counted from the start of the run."""
    duration: PositiveDuration
    """How long it lasts."""

    def span_ns(self, start_ns: int) -> tuple[int, int]:
        """Its beginning and end in a run that starts at `start_ns`."""
        return start_ns + ns(self.at), start_ns + ns(self.at) + ns(self.duration)


class Period(Settings):
    on: PositiveDuration
    """The length of a window."""
    off: Duration
    """The time after it."""


def time_of_day_s(value: object) -> float:
    found = re.fullmatch(
        r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:Z|UTC)?", str(value).strip()
    )
    if not found:
        raise InputError('write a time of day like "09:30"')
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3] or 0)


def is_time_of_day(text: str) -> bool:
    return ":" in text[:3]


def _checked_utc(value: object) -> str:
    text = value.isoformat() if isinstance(value, date | time) else str(value).strip()
    time_of_day_s(text) if is_time_of_day(text) else parse_instant(text)
    return text


class Experiment(Window):
    """A pass: a span in which a payload needs an accuracy."""

    at: Duration = 0.0
    """When it begins, counted from `utc` if that is given, and else from the start of the run."""
    accuracy_m: Annotated[float, Field(ge=1e-3, le=1e7)]
    """The largest position error that the experiment can bear."""
    lead: Duration | None = None
    """How long before it the receiver goes on; by default, enough to acquire and to settle."""
    name: Annotated[str, Field(max_length=100)] | None = None
    """What tables and reports call it."""
    utc: Annotated[str, BeforeValidator(_checked_utc)] | None = None
    """When it begins: a date and time, or a time of day such as "09:30"."""
    daily: bool = False
    """It comes again every 24 h."""

    @model_validator(mode="before")
    @classmethod
    def _has_a_time(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        if not values.keys() & {"at", "utc"}:
            raise InputError("an experiment needs at or utc: add one")
        is_clock = re.match(r"\d\d?:|\d{4}-", str(values.get("at"))) and "utc" not in values
        return values | {"at": 0, "utc": values["at"]} if is_clock else values


class ReceiverSettings(Settings):
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = PRESETS

    preset: Literal[
        "ideal",
        "pinav",
        "oem4",
        "novatel",
        "nslsat",
        "venus838",
        "mosaic-x5",
        "pinav-ng",
        "oem719",
        "gnss-701",
        "grace",
    ] = "ideal"
    """The receiver whose values fill in the keys left out."""
    output: Literal["fixes", "pseudoranges"] = "fixes"
    """What it sends; pseudoranges imply `geometry`."""
    rate_hz: Annotated[float, Field(ge=1e-5, le=100)] = 1.0
    """Measurements a second, on whole periods of GPS time."""
    phase: Duration = 0.0
    """How long after each whole period it measures."""
    latency: Annotated[Duration, Field(le=3600)] = 0.0
    """From a measurement to its leaving the receiver."""

    position_sigma_m: Metres = 10.0
    """Total position error on each axis, without `geometry`."""
    velocity_sigma_mps: Speed = 0.01
    """Total velocity error on each axis, without `geometry`."""
    velocity: bool = True
    """False gives fixes of position alone."""
    velocity_latency: Annotated[Duration, Field(le=10)] = 0.0
    """The velocity holds this long before the fix's time, and the fix says so."""
    correlated_fraction: Share = 0.0
    """Share of the position or range error's variance that is first-order Gauss-Markov."""
    velocity_correlated_fraction: Share = 0.0
    """The same share of the velocity error's variance."""
    correlation_time: Span = 300.0
    """Time constant of the correlated errors."""
    report_sigmas: bool = True
    """Whether measurements carry their sigmas."""
    reported_sigma_scale: Annotated[float, Field(ge=1e-3, le=1e3)] = 1.0
    """Reported sigma over the true one; below 1 the receiver is overconfident."""
    outlier_fraction: Share = 0.0
    """Share of epochs with a gross error in the position, or in one range, that nothing flags."""
    outlier_min_m: Annotated[Metres, Field(ge=1e-3)] = 100.0
    """The smallest outlier; the share larger than a size falls as one over that size."""
    outlier_max_m: Annotated[Metres, Field(ge=1e-3)] = 1e4
    """The largest outlier."""

    cold_start: Duration = 0.0
    """Mean time to first fix at the first start, or after more than `warm_limit` without tracking."""
    warm_start: Duration | None = None
    """Mean time to first fix after at most `warm_limit` without tracking, if quicker than cold."""
    hot_start: Duration | None = None
    """Mean time to first fix after at most `hot_limit` without tracking, if quicker than warm."""
    aided_start: Duration | None = None
    """Mean time to first fix when given an orbit, if quicker than unaided."""
    hot_limit: Duration = 600.0
    """The longest time without tracking that leaves a start hot."""
    warm_limit: Duration = 86_400.0
    """The longest time without tracking that leaves a start warm."""
    start_spread: Annotated[float, Field(ge=0, le=3)] = 0.3
    """Standard deviation of the log-normal time to first fix, over its mean."""
    dropout_fraction: Annotated[float, Field(ge=0, le=0.99)] = 0.0
    """Share of the time in which the signal is lost at random."""
    dropout_duration: Annotated[Duration, Field(ge=1)] = 60.0
    """Mean length of a dropout, reacquisition included."""
    outages: list[Window] = Field(default=[], max_length=MAX_LISTED)
    """Spans without any signal, after each of which the receiver must acquire again."""

    off_power_w: Watts = 0.0
    """Power drawn while off."""
    acquiring_power_w: Watts = 1.0
    """Power drawn while on without a fix; the ideal receiver's 1 W is nominal."""
    tracking_power_w: Watts = 1.0
    """Power drawn while tracking; the ideal receiver's 1 W is nominal."""

    clock_bias_m: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """One sigma of the clock's bias at the start of the run, times the speed of light."""
    clock_drift_mps: Speed = 0.0
    """One sigma of the clock's drift at the start of the run."""
    clock_noise_m2ps: Annotated[float, Field(ge=0, le=1e4)] = 0.0
    """Spectral density of the random walk of the clock's bias."""
    clock_drift_noise_m2ps3: Annotated[float, Field(ge=0, le=100)] = 0.0
    """Spectral density of the random walk of the clock's drift."""
    clock_step: Annotated[Duration, Field(ge=1e-6, le=0.1)] = 1e-3
    """The clock jumps by this much whenever it is half of this from GPS time."""
    clock_tags_fixes: bool = False
    """Fixes bear the clock's uncorrected reading, so they are off along the track by speed times bias."""

    geometry: bool = False
    """Solve each fix from pseudoranges to the GPS satellites in view."""
    almanac: FilePath | None = None
    """A YUMA or SEM almanac in place of the nominal 24 satellites; implies `geometry`."""
    range_sigma_m: Annotated[float, Field(ge=0, le=1e4)] = 3.0
    """The receiver's own error in a pseudorange on one frequency; for raw output, at 45 dB-Hz."""
    range_rate_sigma_mps: Speed = 0.01
    """Total error of the range rates from which the velocity is solved."""
    dual_frequency: bool = False
    """Measure on L2 too, which removes the ionosphere and triples the other errors."""
    ionosphere_m: Annotated[float, Field(ge=0, le=100)] | None = None
    """Mean delay on L1 towards the zenith. Left out: 1 for pseudoranges, and 0 for fixes."""
    ionosphere_variation: Annotated[float, Field(ge=0, le=3)] | None = None
    """Pseudoranges: its standard deviation over its mean. Left out: 0 if the mean is given, else 1."""
    ephemeris_error_m: Annotated[float, Field(ge=0, le=100)] = 0.0
    """Pseudoranges: RMS error in a range from the broadcast orbits and clocks."""
    range_noise_time: Duration = 0.0
    """Pseudoranges: how long the noise beyond `correlated_fraction` lasts, as multipath does."""
    phase_sigma_m: Annotated[float, Field(ge=0, le=1)] = 0.002
    """Pseudoranges: noise of the carrier phase at 45 dB-Hz."""
    fade_db: Annotated[float, Field(ge=0, le=45)] = C_A_FADE_DB
    """Pseudoranges: how much weaker a signal is in the antenna's plane than on its axis."""
    slips_per_hour: Annotated[float, Field(ge=0, le=3600)] = 0.0
    """Pseudoranges: cycle slips on each channel. Most are of weak signals, and unflagged."""
    channels: Annotated[int, Field(ge=1, le=MAX_OBSERVATIONS)] = 12
    """How many satellites it tracks at once: those nearest the antenna's axis."""
    lock_time: Duration = 0.0
    """How long a satellite that comes into view takes to be tracked."""
    max_pdop: Annotated[float, Field(ge=1, le=1000)] = 20.0
    """There is no fix when the position dilution of precision is larger."""
    antenna: Literal["zenith", "inertial", "tumbling", "body"] = "zenith"
    """Where the antenna points, with `geometry`. "body" implies that, and is the default with an attitude."""
    antenna_axis: Vector = (0.0, 0.0, 1.0)
    """Where it points, in GCRF or for "body" in the body's axes; or the axis about which it tumbles."""
    antenna_mask_deg: Elevation = 0.0
    """The lowest elevation above the antenna's own plane at which it receives."""
    tumble_period: Span = 600.0
    """One turn of a tumbling antenna."""

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.outlier_min_m > self.outlier_max_m:
            raise InputError("outlier_min_m is above outlier_max_m: lower the one or raise the other")
        if self.hot_limit > self.warm_limit:
            raise InputError("hot_limit is above warm_limit: lower the one or raise the other")
        if not 1e-9 <= max(map(abs, self.antenna_axis)) <= 1e12:
            raise InputError("antenna_axis must be a direction, such as [0, 0, 1]")
        if self.antenna != "zenith" and not self.uses_geometry:
            raise InputError(
                f'antenna = "{self.antenna}" has no effect without geometry: add geometry = true'
            )
        if self.uses_geometry and self.output == "fixes" and self.channels < 4:
            raise InputError('a fix needs 4 channels: raise channels, or set output = "pseudoranges"')
        return self

    @property
    def uses_geometry(self) -> bool:
        return self.geometry or self.output == "pseudoranges" or bool(self.almanac) or self.antenna == "body"

    @property
    def ionosphere(self) -> tuple[float, float]:
        """The mean zenith delay and its variation, with the defaults filled in."""
        if self.output == "fixes":
            return self.ionosphere_m or 0.0, 0.0
        usual = RAW_IONOSPHERE_VARIATION * (self.ionosphere_m is None)
        return either(self.ionosphere_m, RAW_IONOSPHERE_M), either(self.ionosphere_variation, usual)

    @property
    def period_ns(self) -> int:
        return ns(1 / self.rate_hz)

    def mean_search_s(self, off_s: float, aided: bool) -> float:
        """The mean time to first fix, dropouts apart, after `off_s` without tracking (infinite at first)."""
        starts = (
            (self.cold_start, True),
            (self.warm_start, off_s <= self.warm_limit),
            (self.hot_start, off_s <= self.hot_limit),
            (self.aided_start, aided),
        )
        return min(mean_s for mean_s, possible in starts if possible and mean_s is not None)

    def acquisition_s(self, off_s: float, aided: bool, quantile: float) -> float:
        """The time from power to tracking that this share of starts keeps within, dropouts included."""
        mean_s = self.mean_search_s(off_s, aided)
        return first_fix_s(mean_s, self.start_spread, self.dropout_fraction, self.dropout_duration, quantile)


class ScheduleSettings(Settings):
    on: Duration | None = None
    """Length of each periodic window, with `off` or `every_orbits`; 0 is never on."""
    off: Duration | None = None
    """Time between periodic windows; 0 is always on."""
    every_orbits: Annotated[float, Field(ge=1e-3, le=1e4)] | None = None
    """Begin a window of length `on` once in this many orbits."""
    offset: Duration = 0.0
    """When the first periodic window begins, counted from the start of the run."""
    startup: Annotated[list[Period], Field(max_length=1000)] = []
    """Windows that come first, from `offset`, while the filter learns the orbit."""
    windows: Annotated[list[Window], Field(max_length=MAX_LISTED)] | None = None
    """Listed windows, in place of periodic ones."""
    file: FilePath | None = None
    """A CSV file of windows, in place of periodic ones."""
    sunlight_only: bool = False
    """Stay off in the Earth's shadow, except for experiments."""
    experiments: list[Experiment] = Field(default=[], max_length=MAX_LISTED)
    """Spans that need an accuracy; with no other key, the receiver is on for these alone."""
    aided: bool = True
    """The flight service's orbit aids acquisition, once it has one."""
    error_bound_m: Annotated[float, Field(ge=1e-3, le=1e7)] | None = None
    """Closed loop: the flight service switches the receiver to keep its error under this."""
    energy_allowance_wh_per_day: Annotated[float, Field(ge=0, le=1e5)] | None = None
    """Closed loop: the energy that it may spend."""
    min_on: Duration | None = None
    """Closed loop: the shortest window."""

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.error_bound_m is not None:
            if self.sunlight_only:
                raise InputError("the closed loop of error_bound_m cannot keep to sunlight_only: remove one")
            return self
        if needy := self._given("energy_allowance_wh_per_day", "min_on"):
            raise InputError(f"{needy[0]} belongs to the closed loop: add error_bound_m, or remove it")
        listed, periodic = self._given("windows", "file"), self._given("off", "every_orbits", "on")
        for clash in (listed + periodic[:1], self._given("off", "every_orbits")):
            if len(clash) > 1:
                raise InputError(f"{clash[0]} and {clash[1]} each say when the receiver is on: remove one")
        if self.on == 0 and self.off == 0:
            raise InputError("on = 0 is never on and off = 0 is always on: change one")
        if self.on and self.off is None and self.every_orbits is None:
            raise InputError('on needs off or every_orbits: add, for example, off = "90min"')
        if self.on is None and (self.off or self.every_orbits):
            raise InputError(f'{periodic[0]} needs on: add, for example, on = "5min"')
        if self.offset and not periodic:
            raise InputError("offset shifts periodic windows: add on and off, or remove it")
        if self.startup and not periodic:
            raise InputError("startup leads into periodic windows: add on and off, or remove it")
        return self

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]


class StationSettings(Settings):
    name: Annotated[str, Field(min_length=1, max_length=100)]
    """What its measurements are labelled."""
    latitude_deg: Elevation
    """Geodetic latitude, north positive."""
    longitude_deg: Annotated[float, Field(ge=-360, le=360)]
    """Longitude, east positive."""
    height_m: Annotated[float, Field(ge=-25_000, le=100_000)] = 0.0
    """Height above the WGS84 ellipsoid."""
    min_elevation_deg: Elevation = 5.0
    """It measures while the satellite is at least this high."""
    period: Annotated[Duration, Field(ge=0.01)] = 10.0
    """Time between measurements, which fall on whole periods of GPS time."""
    measures: list[Quantity] = Field(default=["range", "range_rate", "azimuth", "elevation"], min_length=1)
    """Any of range, range_rate, azimuth, elevation, right_ascension and declination."""
    range_sigma_m: Metres = 10.0
    """White noise of a range."""
    range_rate_sigma_mps: Speed = 0.1
    """White noise of a range rate."""
    angle_sigma_deg: Annotated[float, Field(ge=0, le=90)] = 0.02
    """White noise of each angle."""
    when: Literal["always", "gps_off"] = "always"
    """With "gps_off" it measures only while the GPS receiver is not tracking."""

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if len(set(self.measures)) < len(self.measures):
            raise InputError("measures names a quantity twice: remove one")
        return self


def assumed(settings: ReceiverSettings) -> dict[str, Value]:
    """The values in use that no source backs: those that are still their preset's guess."""
    preset = ReceiverSettings(preset=settings.preset)
    facts = {key: getattr(preset, key) for key in ("acquiring_power_w", "tracking_power_w")} | FACTS[
        preset.preset
    ]
    idle = {key for keys in idle_keys(settings).values() for key in keys}
    return {
        key: fact
        for key, fact in facts.items()
        if not isinstance(fact, Sourced)
        and getattr(settings, key) == getattr(preset, key)
        and f"receiver.{key}" not in idle
    }


def from_the_ground(settings: ReceiverSettings) -> dict[str, Value]:
    """The values in use that are a vendor's figures for the ground."""
    preset = ReceiverSettings(preset=settings.preset)
    return {
        key: fact.value
        for key, fact in FACTS[preset.preset].items()
        if isinstance(fact, Sourced) and fact.ground and getattr(settings, key) == getattr(preset, key)
    }
