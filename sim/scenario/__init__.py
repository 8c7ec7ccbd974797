"""The scenario: everything that decides a run. file.py reads and writes it."""

import math
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from navsvc.plugins import Plugin
from navsvc.settings import (
    MAX_SCHEDULED,
    DataSheet,
    FilterSettings,
    FlightConfig,
    PolicySettings,
    ServiceSettings,
    SpacecraftSettings,
)
from protocols.errors import InputError
from protocols.gpstime import Span, merged, ns
from protocols.settings import MAX_DURATION_S, PositiveDuration, Settings
from sim.scenario.budget import BudgetSettings
from sim.scenario.experiments import experiment_windows
from sim.scenario.harness import (
    Fault,
    FeedSettings,
    HardwareSettings,
    LogSettings,
    NavigationSettings,
    RecordingSettings,
    ScheduledCommand,
)
from sim.scenario.idle import idle_keys
from sim.scenario.orbit import Burn, OrbitSettings, TruthSettings
from sim.scenario.receiver import ReceiverSettings, ScheduleSettings, StationSettings
from sim.scenario.serial import SerialSettings
from sim.scenario.table import TableOptions

FORMAT_VERSION = 2
# The closed loop switches on early enough for this share of starts.
ACQUISITION_QUANTILE = 0.95


def keeps_constant_air(values: dict[str, Any]) -> bool:
    """Whether a file is of format 1, and says nothing of its air."""
    truth = values.get("truth", {})
    is_silent = isinstance(truth, dict) and not truth.keys() & {"weather", "f107", "density_file"}
    return values.get("format_version") == 1 and is_silent


class Scenario(Settings):
    format_version: int = FORMAT_VERSION
    """Of this file."""
    description: str = ""
    """One line about it."""
    duration: PositiveDuration | None = None
    """Left out: a day, or less if the orbit file ends sooner."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    """Decides all noise and faults."""
    orbit: OrbitSettings = OrbitSettings()
    spacecraft: SpacecraftSettings = SpacecraftSettings()
    truth: TruthSettings = TruthSettings()
    burns: Annotated[list[Burn], Field(max_length=10_000)] = []
    receiver: ReceiverSettings = ReceiverSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    stations: Annotated[list[StationSettings], Field(max_length=1000)] = []
    filter: FilterSettings = FilterSettings()
    service: ServiceSettings = ServiceSettings()
    budget: BudgetSettings = BudgetSettings()
    faults: Annotated[list[Fault], Field(max_length=1000)] = []
    commands: Annotated[list[ScheduledCommand], Field(max_length=10_000)] = []
    recording: RecordingSettings = RecordingSettings()
    feed: FeedSettings | None = None
    serial: SerialSettings | None = None
    hardware: HardwareSettings | None = None
    navigation: NavigationSettings | None = None
    log: LogSettings | None = None
    table: TableOptions = TableOptions()

    @model_validator(mode="before")
    @classmethod
    def _upgrade(cls, values: Any) -> Any:
        """Format 1 had no weather."""
        if not isinstance(values, dict) or values.get("format_version") != 1:
            return values
        truth = values.get("truth", {})
        truth = {"weather": "constant"} | truth if keeps_constant_air(values) else truth
        return values | {"format_version": FORMAT_VERSION, "truth": truth}

    @model_validator(mode="before")
    @classmethod
    def _attitude_points_the_antenna(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        orbit, truth, receiver = (values.get(table, {}) for table in ("orbit", "truth", "receiver"))
        if all(isinstance(table, dict) for table in (orbit, truth, receiver)) and (
            orbit.get("simulator") or truth.get("attitude_file")
        ):
            return values | {"receiver": {"antenna": "body"} | receiver}
        return values

    @field_validator("format_version")
    @classmethod
    def _is_readable(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise InputError(
                f"this navsim reads formats up to {FORMAT_VERSION}: upgrade it to read a later one"
            )
        return version

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        if self.serial and self.receiver.output != "fixes":
            raise InputError('[serial] carries fixes only: remove it, or set receiver.output = "fixes"')
        unused = [key for key in ("serial", "faults", "stations", "commands") if getattr(self, key)]
        unused += ["navigation"] * self.has_external_navigation
        unused += ["truth.attitude_file"] * bool(self.truth.attitude_file)
        unused += ["schedule.error_bound_m"] * bool(self.schedule.error_bound_m)
        unused += ["log"] * bool(self.hardware and self.log)
        if unused and (self.hardware or self.log):
            table = "hardware" if self.hardware else "log"
            raise InputError(f"[{table}] replaces the emulator, so {unused[0]} cannot apply: remove one")
        if self.navigation and self.navigation.endpoint and any(f.process == "nav" for f in self.faults):
            raise InputError("only a launched navigation can be stalled or killed: give navigation.command")
        if self.service.target and (self.stations or self.navigation or self.receiver.output != "fixes"):
            raise InputError(
                "service.target times the flight library, which takes fixes only: remove it, or remove "
                "[[stations]], [navigation] and receiver.output"
            )
        if self.orbit.satellite and not (
            self.orbit.file or self.log or any(one.tle for one in self.commands)
        ):
            raise InputError("orbit.satellite picks one out of a file: add orbit.file, or remove it")
        if self.own_filter and self.schedule.error_bound_m:
            raise InputError(
                "the closed loop of schedule.error_bound_m forecasts with navsim's filter, so it cannot fly "
                "with navigation.file: remove one"
            )
        if self.receiver.antenna == "body" and not (self.truth.attitude_file or self.orbit.simulator):
            raise InputError(
                'receiver.antenna = "body" needs an attitude: add truth.attitude_file or orbit.simulator'
            )
        if self.truth.attitude_file and self.receiver.antenna != "body":
            raise InputError(
                'truth.attitude_file would point nothing: set receiver.antenna = "body", or remove it'
            )
        if self.filter.carrier_phase and self.receiver.output != "pseudoranges" and not self.log:
            raise InputError(
                'filter.carrier_phase needs raw measurements: set receiver.output = "pseudoranges"'
            )
        if self.receiver.latency > self.filter.max_age:
            raise InputError(
                "receiver.latency is over filter.max_age, so every fix would be too old: raise that"
            )
        try:
            self.flight_config()
        except ValueError as error:
            raise InputError(str(error).partition("Value error, ")[2].partition(" [type")[0]) from None
        return self

    @property
    def true_antenna_m(self) -> tuple[float, float, float]:
        return self.truth.antenna_offset_m or self.spacecraft.antenna_offset_m

    @property
    def own_filter(self) -> Plugin | None:
        own = self.navigation
        return Plugin(own.file, own.options or {}) if own and own.file else None

    @property
    def has_external_navigation(self) -> bool:
        """Whether another program replaces the flight service."""
        return bool(self.navigation and not self.navigation.file)

    def needing_processes(self) -> str | None:
        """The table, if there is one, that a flight in one process cannot honour."""
        needs = {"navigation": self.has_external_navigation, "serial": self.serial, "hardware": self.hardware}
        return next((table for table, given in needs.items() if given), None)

    def idle_keys(self) -> dict[str, tuple[str, ...]]:
        """The keys that have no effect with this kind of receiver, under their reason and remedy."""
        phase_is_used = self.filter.carrier_phase or bool(self.navigation)
        return idle_keys(
            self.receiver,
            "log" if self.log else "hardware" if self.hardware else "",
            bool(self.serial),
            phase_is_used,
        )

    def idle_warnings(self) -> Iterator[str]:
        """Of those keys, the ones that were set."""
        usual = Scenario.model_construct(
            receiver=ReceiverSettings(preset=self.receiver.preset),
            filter=FilterSettings(preset=self.filter.preset),
        )
        for reason, keys in self.idle_keys().items():
            if given := [key for key in keys if attrgetter(key)(self) != attrgetter(key)(usual)]:
                yield f"setting {', '.join(given)} has no effect, as {reason}"

    def flight_config(self) -> FlightConfig:
        """What the flight service is told: its own tables and the receiver's data sheet, but no truth."""
        receiver, schedule = self.receiver, self.schedule
        same = {key: getattr(receiver, key) for key in DataSheet.model_fields if hasattr(receiver, key)}
        delay_m, variation = receiver.ionosphere
        same["ionosphere_m"] = delay_m * (1 + variation)
        policy, acquisition = None, []
        if schedule.error_bound_m:
            given = {key: value for key, value in schedule if key in PolicySettings.model_fields}
            policy = PolicySettings(**given).replace(scheduled=self._scheduled())
            for off_s in (receiver.hot_limit, receiver.warm_limit, math.inf):
                lead_s = receiver.acquisition_s(off_s, schedule.aided, ACQUISITION_QUANTILE)
                acquisition.append((min(off_s, MAX_DURATION_S), lead_s))
        sheet = DataSheet(**same, pseudoranges=receiver.output == "pseudoranges", acquisition=acquisition)
        return FlightConfig(
            filter=self.filter,
            service=self.service,
            spacecraft=self.spacecraft,
            data_sheet=sheet,
            policy=policy,
        )

    def _scheduled(self) -> list[Span]:
        """The experiments' windows, once the start is known, as far as the flight service has room."""
        if not (start_ns := self.orbit.start):
            return []
        end_ns = start_ns + ns(self.duration or 86_400)
        windows = experiment_windows(
            self.schedule, self.receiver, [], start_ns, end_ns, self.filter.period_ns
        )
        return merged((begin, min(end, end_ns)) for begin, end in windows)[:MAX_SCHEDULED]

    def files(self) -> set[Path]:
        """The files and folders that it names."""
        return set(_paths(self))


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Settings | list):
        for item in vars(value).values() if isinstance(value, Settings) else value:
            yield from _paths(item)
