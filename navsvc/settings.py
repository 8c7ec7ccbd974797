"""What the flight service is told. These tables are the same in a scenario and in `navsvc --config`."""

from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, model_validator

from protocols import gpstime
from protocols.errors import InputError
from protocols.settings import Duration, FilePath, Instant, PositiveDuration, Settings

MAX_DEGREE = 120
MAX_SCHEDULED = 500
MAX_MESSAGES = 1024
MAX_UPDATES = 128

Amount = Annotated[float, Field(ge=0, le=1e9)]
Sigma = Annotated[float, Field(ge=1e-6, le=1e9)]
Offset = Annotated[float, Field(ge=-100, le=100)]
Share = Annotated[float, Field(ge=0, le=1)]
Degree = Annotated[int, Field(ge=0, le=MAX_DEGREE)]


T = TypeVar("T")


def either(setting: T | None, fallback: T) -> T:
    return fallback if setting is None else setting


class SpacecraftSettings(Settings):
    """The satellite, as the filter is told."""

    area_to_mass_m2pkg: Annotated[float, Field(ge=0, le=100)] = 0.0043
    """Mean cross-section over mass."""
    drag_coefficient: Annotated[float, Field(ge=0, le=100)] = 2.2
    """Cd."""
    radiation_coefficient: Annotated[float, Field(ge=0, le=100)] = 1.0
    """Cr."""
    antenna_offset_m: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    """The GPS antenna from the centre of mass: radial, along-track and cross-track."""


class ForceSettings(Settings):
    gravity_degree: Degree = 70
    """0 is a point mass."""
    gravity_order: Degree | None = None
    """Left out, it equals the degree; but degree 2 alone means J2 alone."""
    gravity_file: FilePath | None = None
    """An ICGEM .gfc field in place of EGM2008."""
    mu_m3ps2: Annotated[float, Field(ge=3.9e14, le=4.1e14)] | None = None
    """GM in place of the field's own."""
    sun_moon: bool = True
    """The Sun and the Moon as point masses."""
    solid_tides: bool = True
    """The degree-2 tide of the solid Earth."""
    drag: bool = True
    """Harris-Priester drag."""
    radiation: bool = True
    """Radiation pressure on a sphere, with umbra and penumbra."""

    @property
    def order(self) -> int:
        if self.gravity_order is not None:
            return self.gravity_order
        return self.gravity_degree if self.gravity_degree > 2 else 0


class UniformEarth(Settings):
    """A textbook Earth that turns steadily about the inertial z axis, in place of the real one."""

    epoch: Instant
    """When its axes are the inertial ones."""
    rate_radps: Annotated[float, Field(ge=0, le=1e-3)]
    """How fast it turns."""


class FilterSettings(ForceSettings):
    """The estimator."""

    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "j2": {
            "frame": "inertial",
            "gravity_degree": 2,
            **dict.fromkeys(("sun_moon", "solid_tides", "drag", "radiation", "omitted_gravity_noise"), False),
            **dict.fromkeys(
                ("drag_sigma", "drag_variation", "empirical_sigma_mps2", "along_track_sigma_mps2"), 0
            ),
            "acceleration_noise_m2ps3": 1e-5,
        }
    }

    preset: Literal["precise", "j2"] = "precise"
    """Fills in the keys left out: "j2" is the filter of Wesam et al."""
    rate_hz: Annotated[float, Field(ge=0.1, le=100)] = 1.0
    """Cycles a second. They fall on whole periods of GPS time."""
    frame: Literal["earth_fixed", "inertial"] = "earth_fixed"
    """The frame of the state. Messages are Earth-fixed either way."""
    linearisation: Literal["extended", "linearised"] = "extended"
    """About the estimate, or about the orbit that the filter started on."""
    max_step: Annotated[Duration, Field(ge=0.01, le=60)] = 10.0
    """The RK4 step is the cycle's period, or this if that is shorter; catching up uses this."""
    polar_motion: bool = True
    """Spin about the true pole, not the Earth-fixed z axis."""
    uniform_earth: UniformEarth | None = None

    acceleration_noise_m2ps3: Amount = 2e-11
    """Density of white acceleration noise on each axis."""
    omitted_gravity_noise: bool = True
    """Add the noise that the gravity terms left out of the model amount to, at the present height."""
    step_position_variance_m2: Amount = 0.0
    """Added to each position variance in each cycle."""
    step_velocity_variance_m2ps2: Amount = 0.0
    """Added to each velocity variance in each cycle."""
    held_acceleration_variance_m2ps4: Amount = 0.0
    """Variance of an acceleration that is drawn anew for each cycle and held through it."""
    process_noise_scale: Amount = 1.0
    """Multiplies all process noise on the orbit."""
    drag_sigma: Amount = 1.0
    """Prior sigma of the estimated drag scale; 0 leaves it out."""
    radiation_sigma: Amount = 0.3
    """The same for the radiation pressure's scale."""
    drag_variation: Amount = 0.25
    """Share of the estimated drag by which it may wander in an orbit."""
    empirical_sigma_mps2: Amount = 3e-8
    """Sigma of Gauss-Markov radial, along-track and cross-track accelerations; 0 leaves them out."""
    empirical_time: PositiveDuration = 1200.0
    """Their correlation time."""
    empirical_drag_share: Amount = 0.5
    """Share of the estimated drag that adds to the along-track sigma, as a root sum of squares."""
    most_activity: Annotated[float, Field(ge=1, le=100)] = 3.0
    """Misses at the ends of outages may multiply that share by up to this; 1 turns that off."""
    empirical_radiation_share: Amount = 0.1
    """Share of the radiation pressure that adds to all three sigmas."""
    along_track_sigma_mps2: Amount = 1e-7
    """Prior sigma of a constant along-track acceleration; 0 leaves it out."""

    position_sigma_m: Sigma | None = None
    """Noise on each axis of a fix. Left out: what the fix reports, else the receiver's."""
    velocity_sigma_mps: Sigma | None = None
    """The same for velocity."""
    time_tag_sigma: Annotated[Duration, Field(le=60)] = 0.0
    """Noise of a fix's time tag, as in telemetry that is stamped to the second. It errs along the track."""
    adapt_noise: bool = True
    """Where no sigma is given here, follow the residuals: raise that of fixes, and correct that of ranges."""
    use_velocity: bool = True
    """False fuses position only."""
    correlated_fraction: Share | None = None
    """Share of the position or range variance that is correlated in time. Left out: the receiver's."""
    velocity_correlated_fraction: Share | None = None
    """The same for velocity."""
    correlation_time: PositiveDuration | None = None
    """Left out: the receiver's."""

    range_sigma_m: Sigma | None = None
    """One total error for every range, after combining L1 and L2. Left out, each is weighted."""
    carrier_phase: bool = False
    """Fuse the carrier phase too: ionosphere-free on two frequencies, or its mean with the code on one."""
    clock_noise_m2ps: Amount | None = None
    """Density of the noise on the receiver's clock bias. Left out: the receiver's."""
    clock_drift_noise_m2ps3: Amount | None = None
    """The same for its drift."""
    light_time: bool = True
    """Take each GPS satellite where it was when the signal left."""
    earth_rotation: bool = True
    """Allow for the Earth turning while the signal travels."""
    relativity: bool = True
    """Apply the periodic relativistic term of the GPS clocks."""
    satellite_clock: bool = True
    """Apply the GPS satellites' clock offsets."""
    receiver_clock: bool = True
    """Estimate the receiver's clock. False is for ranges that it has been taken out of."""
    receiver_time_tags: bool = True
    """Time tags are readings of the receiver's clock, so its bias moves both orbits."""
    ionosphere_free: bool = True
    """Combine L1 and L2 where a message has both."""

    gate_sigma: Annotated[float, Field(ge=0, le=1000)] = 5.0
    """Refuse a measurement as unlikely as this many sigma; 0 accepts all."""
    reset_after: Duration = 30.0
    """Restart from refused fixes that have agreed with each other for this long."""
    max_age: Annotated[Duration, Field(gt=0, le=600)] = 10.0
    """Refuse a measurement that arrives later than this."""

    @property
    def period_ns(self) -> int:
        return gpstime.ns(1 / self.rate_hz)


class ServiceSettings(Settings):
    """The flight service's limits."""

    max_messages: Annotated[int, Field(ge=1, le=MAX_MESSAGES)] = 128
    """Messages read in one cycle."""
    max_steps: Annotated[int, Field(ge=8, le=100_000)] = 64
    """RK4 steps in one cycle."""
    max_updates: Annotated[int, Field(ge=4, le=MAX_UPDATES)] = 32
    """Measurement updates in one cycle, up to 128: one for a fix, and for each range, phase or sighting."""
    cpu_slowdown: Annotated[float, Field(gt=0, le=1e9)] = 1.0
    """How many times slower the flight computer is than this one; or with `target`, than the estimate."""
    target: Literal["cortex-m4", "cortex-m7"] | None = None
    """Time each cycle on this processor's own instructions, in an emulator."""
    clock_mhz: Annotated[float, Field(ge=0.01, le=1e4)] | None = None
    """The target's clock."""
    shed_load: bool = True
    """Lower the gravity degree rather than miss deadlines."""
    checkpoint_period: Duration = 60.0
    """Simulated time between checkpoints; 0 writes none."""

    @model_validator(mode="after")
    def _has_a_clock(self) -> Self:
        if bool(self.target) != bool(self.clock_mhz):
            raise InputError(
                'target and clock_mhz go together, as in target = "cortex-m7" and clock_mhz = 400'
            )
        return self


class DataSheet(Settings):
    """What the flight service knows of its receiver."""

    rate_hz: Annotated[float, Field(gt=0)] = 1.0
    position_sigma_m: Amount = 10.0
    velocity_sigma_mps: Amount = 0.1
    correlated_fraction: Share = 0.0
    velocity_correlated_fraction: Share = 0.0
    correlation_time: Duration = 0.0
    pseudoranges: bool = False
    """It sends pseudoranges, so the filter needs clock states."""
    range_sigma_m: Amount = 3.0
    range_noise_time: Duration = 0.0
    phase_sigma_m: Amount = 0.002
    ephemeris_error_m: Amount = 0.0
    ionosphere_m: Amount = 0.0
    dual_frequency: bool = False
    clock_noise_m2ps: Amount = 1.0
    clock_drift_noise_m2ps3: Amount = 0.1
    acquisition: list[tuple[Duration, Duration]] = []
    """Rising pairs of time off and the time to first fix to allow for after it."""
    acquiring_power_w: Amount = 0.0
    tracking_power_w: Amount = 0.0
    off_power_w: Amount = 0.0


class PolicySettings(Settings):
    """Closed-loop control of the receiver's power."""

    error_bound_m: Annotated[float, Field(gt=0)]
    energy_allowance_wh_per_day: Amount | None = None
    min_on: Duration | None = None
    aided: bool = True
    scheduled: Annotated[list[tuple[Instant, Instant]], Field(max_length=MAX_SCHEDULED)] = []
    """From when to when the receiver is on whatever the policy commands, as for an experiment."""


class FlightConfig(Settings):
    filter: FilterSettings = FilterSettings()
    service: ServiceSettings = ServiceSettings()
    spacecraft: SpacecraftSettings = SpacecraftSettings()
    data_sheet: DataSheet = DataSheet()
    policy: PolicySettings | None = None

    @model_validator(mode="after")
    def _can_keep_up(self) -> Self:
        needed = -(-self.filter.period_ns // gpstime.ns(self.filter.max_step))
        if 4 * needed > self.service.max_steps:
            raise InputError(
                f"service.max_steps = {self.service.max_steps} leaves no room to catch up, as a cycle takes "
                f"{needed} steps: raise it to {4 * needed}, or raise filter.max_step"
            )
        return self
