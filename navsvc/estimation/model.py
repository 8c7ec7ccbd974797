"""The settings, turned into the numbers that the kernels read."""

import math

import numpy as np

from navsvc.dynamics import environment
from navsvc.dynamics.forces import gravity_field, load_forces
from navsvc.dynamics.gravity import omitted_by_degree
from navsvc.dynamics.rk4 import COLUMNS, DRAG_COLUMN, PUSH_COLUMN, RADIATION_COLUMN
from navsvc.estimation.cycle import CANDIDATE_UPDATES
from navsvc.estimation.range_errors import L1_BIAS_SIGMA_M, MOST_CORRELATED, RangeErrors
from navsvc.estimation.ranges import AMBIGUITY_SIGMA_M, CLOCK_DRIFT_SIGMA_MPS, CLOCK_SIGMA_M
from navsvc.estimation.records import HEIGHTS, MAX_CHANNELS, TABLE_HOURS
from navsvc.jit import Record
from navsvc.settings import FlightConfig, either
from protocols.gpstime import HOUR, ns

ORBIT_S = 5700.0
RADIATION_TIME_S = 10 * 86_400.0
OMITTED_DEGREES = 240
# Omitted gravity is not white: its resonant terms add up over an orbit.
OMITTED_MARGIN = 1.5

# Along the track only those terms add up, and they are small once the model has the first four resonances.
RESONANT_ORDERS, ALONG_TRACK_RELIEF = 64, 0.9
IONOSPHERE_TIME_S = 900.0


def chi_square_gate(sigma: float, dof: int) -> float:
    """The chi-square value as unlikely as `sigma` deviations, by Wilson and Hilferty's cube root."""
    if sigma == 0:
        return math.inf
    return sigma**2 if dof <= 1 else dof * (1 - 2 / (9 * dof) + sigma * math.sqrt(2 / (9 * dof))) ** 3


class Model:
    """Owns a MODEL record: fills it, keeps its environment table current, and changes its degree."""

    def __init__(self, record: Record, config: FlightConfig) -> None:
        self.record = record
        self.settings = settings = config.filter
        self.states = ["x", "y", "z", "vx", "vy", "vz"]
        self._field = gravity_field(settings)
        self._hours = range(0)
        self._omitted: dict[int, Record] = {}
        load_forces(record["forces"], settings, config.spacecraft, self._field, settings.frame == "inertial")
        self.full_degree = self.degree = int(record["forces"]["gravity"]["degree"])
        self.set_degree(self.degree)
        record["step"]["identity"] = np.eye(6, COLUMNS)
        record["column"][:6] = range(6)
        record["max_step_ns"] = ns(settings.max_step)
        record["linearised"] = settings.linearisation == "linearised"
        record["gates"] = [chi_square_gate(settings.gate_sigma, dof) for dof in range(7)]
        record["antenna_m"] = offset_m = config.spacecraft.antenna_offset_m
        record["has_antenna"], record["updates_each"] = any(offset_m), 1
        for flag in ("light_time", "earth_rotation", "relativity", "satellite_clock", "receiver_time_tags"):
            record[flag] = getattr(settings, flag)
        self._set_noise()
        self._add_force_states()
        self._add_receiver_states(config)
        record["size"] = len(self.states)

    def _set_noise(self) -> None:
        record, settings = self.record, self.settings
        record["noise_scale"] = scale = settings.process_noise_scale
        record["acceleration_noise"] = settings.acceleration_noise_m2ps3
        record["position_noise"] = scale * settings.step_position_variance_m2 * settings.rate_hz
        record["velocity_noise"] = scale * settings.step_velocity_variance_m2ps2 * settings.rate_hz
        record["held_noise"] = scale * settings.held_acceleration_variance_m2ps4 / settings.rate_hz
        record["drag_noise"] = scale * settings.drag_variation**2 / ORBIT_S
        record["drag_share"], record["radiation_share"] = (
            settings.empirical_drag_share,
            settings.empirical_radiation_share,
        )
        record["most_activity"] = settings.most_activity

    def _add(self, name: str, sigma: float, time_s: float = math.inf, column: int = 0) -> int:
        at = len(self.states)
        self.states.append(name)
        self.record["prior_sigma"][at], self.record["decay_rate"][at] = sigma, 1 / time_s
        self.record["column"][at] = column
        return at

    def _add_force_states(self) -> None:
        settings = self.settings
        if settings.drag_sigma and self.record["forces"]["cd_area_per_mass"]:
            self.record["drag_at"] = self._add("drag_scale_error", settings.drag_sigma, column=DRAG_COLUMN)
        if settings.radiation_sigma and self.record["forces"]["cr_area_per_mass"]:
            self._add("radiation_scale_error", settings.radiation_sigma, RADIATION_TIME_S, RADIATION_COLUMN)
        if settings.along_track_sigma_mps2:
            self._add("along_track_constant", settings.along_track_sigma_mps2, column=PUSH_COLUMN + 1)
        if settings.empirical_sigma_mps2:
            self.record["empirical_at"] = len(self.states)
            for axis, name in enumerate(("radial", "along_track", "cross_track")):
                self._add(name, settings.empirical_sigma_mps2, settings.empirical_time, PUSH_COLUMN + axis)
        self.record["dynamic_size"] = len(self.states)

    def _add_receiver_states(self, config: FlightConfig) -> None:
        record, settings, sheet = self.record, self.settings, config.data_sheet
        time_s = either(settings.correlation_time, sheet.correlation_time)
        position = either(settings.correlated_fraction, sheet.correlated_fraction)
        velocity = either(settings.velocity_correlated_fraction, sheet.velocity_correlated_fraction)
        record["correlated_share"] = np.minimum([position] * 3 + [velocity] * 3, MOST_CORRELATED)
        if sheet.pseudoranges:
            self._add_range_states(config)
            return
        record["bias_at"] = len(self.states)
        record["time_tag_variance"] = settings.time_tag_sigma**2
        record["bias_size"] = (
            0 if not time_s or settings.time_tag_sigma else 6 if velocity else 3 if position else 0
        )
        for name in self.states[: record["bias_size"]]:
            self._add(f"fix_error_{name}", 1.0, time_s)

    def _add_range_states(self, config: FlightConfig) -> None:
        record, settings, sheet, errors = self.record, self.settings, config.data_sheet, RangeErrors(config)
        ranging, phase = record["ranging"], settings.carrier_phase
        if settings.receiver_clock:
            record["clock_at"] = self._add("clock_bias", 2 * CLOCK_SIGMA_M)
            self._add("clock_drift", CLOCK_DRIFT_SIGMA_MPS)
        record["clock_noise"] = either(settings.clock_noise_m2ps, sheet.clock_noise_m2ps)
        record["clock_drift_noise"] = either(settings.clock_drift_noise_m2ps3, sheet.clock_drift_noise_m2ps3)
        if errors.estimates_ionosphere:
            ranging["ionosphere_at"] = self._add("ionosphere", sheet.ionosphere_m, IONOSPHERE_TIME_S)
        if sheet.dual_frequency and settings.ionosphere_free:
            ranging["band_at"] = self._add("l1_bias", L1_BIAS_SIGMA_M)
        channels = range(MAX_CHANNELS if errors.has_channels else 0)
        ranging["channel_at"], ranging["channels"] = len(self.states), len(channels)
        for channel in channels:
            self._add(f"range_error_{channel}", 1.0, errors.time_s)
        ranging["ambiguity_at"], record["updates_each"] = len(self.states) * phase, 1 + phase
        for channel in channels if phase else ():
            self._add(f"ambiguity_{channel}", AMBIGUITY_SIGMA_M)
        ranging["bias_gates"] = [chi_square_gate(settings.gate_sigma, n) for n in range(MAX_CHANNELS + 1)]
        ranging["screens"] = settings.gate_sigma > 0
        ranging["most_updates"] = config.service.max_updates - CANDIDATE_UPDATES
        errors.load(ranging)

    def set_degree(self, degree: int) -> None:
        """Use gravity to this degree at most, and add the noise of what that leaves out."""
        self.degree = min(degree, self.full_degree)
        if self.degree not in self._omitted:
            noise = self._omitted_noise(self.degree)
            if not self.settings.omitted_gravity_noise:
                noise -= self._omitted_noise(self.full_degree)
            self._omitted[self.degree] = noise
        self.record["forces"]["gravity"]["degree"] = self.degree
        self.record["omitted_noise"] = self._omitted[self.degree]
        if "ranging" in self.record.dtype.names:
            order = min(self.degree, self.settings.order)
            self.record["ranging"]["along_track_relief"] = ALONG_TRACK_RELIEF * (order >= RESONANT_ORDERS)

    def _omitted_noise(self, degree: int) -> Record:
        """By height. Degree n varies up to n times an orbit, so its power is spread over that band."""
        field, n = self._field, np.arange(OMITTED_DEGREES)
        radius = field.radius_m + 1e3 * np.maximum(np.arange(HEIGHTS)[:, None] + 0.5, 12) ** 2
        power = omitted_by_degree(field, degree, self.settings.order, OMITTED_DEGREES)
        variance = (field.mu_m3ps2 / radius**2) ** 2 * (field.radius_m / radius) ** (2 * n) * power / 3
        band = np.maximum(n, 1) * np.sqrt(field.mu_m3ps2 / radius**3)
        return OMITTED_MARGIN * (np.pi * variance / band).sum(axis=1)

    def cover(self, start_ns: int, end_ns: int) -> int:
        """Fill the environment table for a span. Returns the time at which the table then ends."""
        have, stop = self._hours, end_ns // HOUR + 1
        first = max(start_ns // HOUR, stop - TABLE_HOURS)
        if have and max(stop, have.stop) - first <= TABLE_HOURS and stop - have.stop < TABLE_HOURS:
            stop = max(stop, have.stop)
            first = max(min(first, have.start), stop - TABLE_HOURS)
        hours = np.array([hour for hour in range(first, stop) if hour not in have], dtype=np.int64)
        if len(hours):
            earth = self.settings.uniform_earth
            uniform = (earth.epoch, earth.rate_radps) if earth else None
            self.record["table"][hours % TABLE_HOURS] = environment.rows(
                hours, self.settings.polar_motion, uniform
            )
        self._hours = range(first, stop)
        return stop * HOUR
