"""The library's memory, sized by its settings, and the constants that go into flash."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from navsvc.dynamics import series
from navsvc.dynamics.environment import earth_orientation
from navsvc.dynamics.forces import FORCES
from navsvc.dynamics.gravity import GRAVITY, packed_terms
from navsvc.dynamics.lanes import WIDTH
from navsvc.estimation import records
from navsvc.estimation.intake import Intake
from navsvc.jit import Record, allocate
from navsvc.layout import record, resized
from navsvc.load import Shedder
from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from navsvc.switching import load_policy, policy_record
from protocols.errors import InputError
from protocols.gpstime import DAY

Layout = np.dtype[Any]
LEAST_ARRIVALS, SPARE_SLOTS = 8, 2
MOST_DEGREES = 7


class Sizes(NamedTuple):
    states: int
    slots: int
    """Of the history: every fix within `filter.max_age`, and those of one more cycle."""
    arrivals: int
    """As many, since they all come at once after a stall."""
    windows: int
    precision: str
    """Of the gravity sum."""


def _estimate(sizes: Sizes) -> Layout:
    padded = -(-sizes.states // WIDTH) * WIDTH
    return resized(records.ESTIMATE, x=padded, nominal=WIDTH, p=(sizes.states, padded))


def _navigator(sizes: Sizes) -> Layout:
    estimate, lanes = _estimate(sizes), sizes.precision
    padded, word = estimate["x"].shape, np.dtype("i8")
    gravity = resized(GRAVITY, terms=None, terms_at=word, rows=word)
    gravity = resized(
        gravity, **{name: np.dtype((lanes, GRAVITY[name].shape)) for name in ("diagonal", "sums")}
    )
    by_state = records.by_state(records.MODEL, *padded)
    model = resized(records.MODEL, **by_state, transition=(6, *padded), scratch_matrix=estimate["p"].shape)
    model = resized(model, forces=resized(FORCES, gravity=gravity), table=series.TABLE)
    fix = resized(records.MEASUREMENT, observations=(1, records.VALUE + 1))
    return resized(
        records.NAVIGATOR,
        model=model,
        **dict.fromkeys(("work", "spare", "forecast"), estimate),
        candidate=resized(records.CANDIDATE, estimate=estimate, first=fix),
        order=(sizes.slots,),
        slots=np.dtype((resized(records.SLOT, measurement=fix, after=estimate), sizes.slots)),
        intake=np.dtype((fix, sizes.arrivals)),
        reports=np.dtype((resized(records.REPORT, residuals=6), sizes.arrivals + sizes.slots + 1)),
    )


def layout(sizes: Sizes) -> Layout:
    return record(
        ("nav", _navigator(sizes)),
        ("policy", policy_record(sizes.windows)),
        ("sigmas", "f8", 2),  # of position and velocity, for a fix that reports none
        ("sigma_is_set", "i8", 2),  # those hold whatever a fix reports
        ("repeats", "u1", sizes.arrivals),  # which arrivals have the time of an earlier one
        ("degrees", "i8", MOST_DEGREES),
        ints="seal identity constants_at terms_offset noises_offset degree_count "
        "time_ns result arrivals measured_ns news",
        flags="has_policy use_velocity polar_motion",
    )


def saved_layout(sizes: Sizes) -> Layout:
    return record(
        ("estimate", _estimate(sizes)),
        ("noise_ratio", "f8", 2),
        ("burns", records.BURN, records.MAX_BURNS),
        ints="crc identity support burn_count start_ns last_ns on",
        floats="spent_wh",
    )


def _copy(source: Record, target: Record) -> None:
    """The fields that both have, as much of each as fits."""
    for name in set(source.dtype.names) & set(target.dtype.names):
        kind = target.dtype[name]
        if kind.names and source.dtype[name].names:
            _copy(source[name], target[name])
        elif not kind.base.names:
            target[name] = source[name][tuple(map(slice, kind.shape))] if kind.shape else source[name]


def _set_earth(given: Record, start_ns: int, polar_motion: bool) -> None:
    """As the IERS tables have it through the day from the start."""
    first, middle, last = earth_orientation(start_ns + np.arange(3) * (DAY // 2))[:, :3] * [
        polar_motion,
        polar_motion,
        1,
    ]
    given["time_ns"] = start_ns + DAY // 2
    given["x_rad"], given["y_rad"], given["ut1_minus_gps_s"] = (middle + (first + last) / 2) / 2
    given["x_rad_per_day"], given["y_rad_per_day"], given["ut1_s_per_day"] = last - first


class Image:
    """What a library is built from, for a filter's settings and the start of its mission."""

    def __init__(self, config: FlightConfig, start_ns: int, precision: str) -> None:
        if config.data_sheet.pseudoranges:
            raise InputError(
                'the flight library takes fixes, not pseudoranges: set receiver.output = "fixes"'
            )
        if config.filter.uniform_earth:
            raise InputError("the flight library flies around the real Earth: remove filter.uniform_earth")
        navigator, rate_hz, period_s = Navigator(config), config.data_sheet.rate_hz, 1 / config.filter.rate_hz
        each_cycle = math.ceil(rate_hz * period_s - 1e-6)
        kept = math.ceil((config.filter.max_age + period_s) * max(rate_hz, 0.5) - 1e-6)
        self.config, self.states = config, navigator.model.states
        self.degrees = Shedder(navigator.model.full_degree).levels
        self.sizes = Sizes(
            len(self.states),
            min(kept + each_cycle + SPARE_SLOTS, records.MAX_SLOTS),
            min(max(kept + each_cycle, LEAST_ARRIVALS), config.service.max_messages),
            len(config.policy.scheduled) if config.policy else 0,
            precision,
        )
        self.layout, self.saved = layout(self.sizes), saved_layout(self.sizes)
        self.identity = zlib.crc32(f"1 {config.filter.frame} {self.states}".encode())
        self.constants = self._constants(navigator, start_ns)

    def _constants(self, navigator: Navigator, start_ns: int) -> bytes:
        """A count; so many pairs of a word's place and first value; gravity's terms; omitted noises."""
        config, memory, source = self.config, allocate(self.layout), navigator.memory[0]
        own, model = memory[0], memory[0]["nav"]["model"]
        _copy(source, own["nav"])
        terms, noises = packed_terms(source["model"]["forces"]["gravity"], self.sizes.precision), b""
        for degree in self.degrees:
            navigator.limit_degree(degree)
            noises += source["model"]["omitted_noise"].tobytes()
        own["degrees"][: len(self.degrees)], own["degree_count"] = self.degrees, len(self.degrees)
        model["forces"]["gravity"]["rows"], model["table"]["hours"] = self.degrees[0] + 1, -1
        _set_earth(model["table"]["orientation"], start_ns, config.filter.polar_motion)
        own["nav"]["most_kept"], own["time_ns"], own["measured_ns"] = self.sizes.slots, -1, -1
        own["sigmas"] = Intake(source["intake"], config).usual_sigmas
        own["sigma_is_set"] = bool(config.filter.position_sigma_m), bool(config.filter.velocity_sigma_mps)
        own["use_velocity"], own["polar_motion"] = config.filter.use_velocity, config.filter.polar_motion
        own["has_policy"], own["identity"] = bool(config.policy), self.identity
        if config.policy:
            load_policy(own["policy"], config.policy, config.data_sheet)
        words = memory.view(np.int64)
        own["terms_offset"] = own["noises_offset"] = 1
        own["terms_offset"] = 8 + 16 * np.count_nonzero(words)
        own["noises_offset"] = own["terms_offset"] + len(terms)
        places = np.flatnonzero(words)
        return np.append(len(places), np.column_stack([places, words[places]])).tobytes() + terms + noises
