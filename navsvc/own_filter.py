"""A user's filter, made to look like the navigator, so that the same flight cycle runs around it."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from navsvc.estimation import records
from navsvc.layout import COVARIANCE, STATE
from navsvc.navigator import SOURCE_OF_KIND, Navigator
from navsvc.plugins import Plugin
from navsvc.settings import FlightConfig
from protocols.errors import InputError
from protocols.gpstime import iso
from protocols.messages import Ack, Command, Measurement, Mode

_KINDS = {name: kind for kind, name in SOURCE_OF_KIND.items()}
_LOWER = np.tril_indices(6)
_LARGEST_STATE = 1e12


class Filter(ABC):
    """Subclass this to fly your own filter. `navigation.options` are its keyword arguments."""

    def __init__(self, config: FlightConfig) -> None:
        self.config = config

    @abstractmethod
    def update(self, measurement: Measurement) -> bool | None:
        """Take a measurement, which may be late, repeated or false. Return False if it was not used."""

    @abstractmethod
    def estimate(self, time_ns: int) -> tuple[ArrayLike, ArrayLike] | None:
        """Earth-fixed position and velocity at this GPS time, and their 6 x 6 covariance; or None."""

    def command(self, command: Command) -> bool:
        """Return True if it was carried out."""
        return False


class OwnNavigator(Navigator):
    """It has no gravity terms to shed, and no checkpoint."""

    def __init__(self, config: FlightConfig, plugin: Plugin) -> None:
        super().__init__(config.replace(filter={"gravity_degree": 0}))
        self._plugin = plugin
        self._filter: Filter = plugin.make(Filter, config)
        self._waiting: list[Measurement] = []
        self._used_ns = 0

    def prepare(self, time_ns: int) -> None:
        pass

    def submit(self, measurement: Measurement) -> None:
        self._waiting.append(measurement)

    def command(self, command: Command, now_ns: int) -> Ack:
        with self._plugin.running():
            accepted = bool(self._filter.command(command))
        reason = "" if accepted else f"{self._plugin.file.name} does not take this {command.action}"
        return Ack(time_ns=now_ns, id=command.id, accepted=accepted, reason=reason)

    def step(self, time_ns: int) -> Mode:
        arrived, self._waiting = self._waiting, []
        with self._plugin.running():
            answers = [self._filter.update(one.model_copy()) for one in arrived]
            estimate = self._filter.estimate(time_ns)
        self.time_ns, self.has_solution = time_ns, estimate is not None
        if estimate is not None:
            self._keep(estimate)
        self.judged, self.updates, self.fix_sent_ns = len(arrived), 0, 0
        newest_ns = -1
        for report, one, answer in zip(self._record["reports"], arrived, answers, strict=False):
            report["kind"], report["time_ns"], report["verdict"] = (
                _KINDS[one.type],
                one.time_ns,
                records.GATED,
            )
            if answer is None or answer:
                report["verdict"] = records.ACCEPTED if self.has_solution else records.STARTING
                self._used_ns, self.updates = time_ns, self.updates + 1
                if one.time_ns > newest_ns:
                    newest_ns, self.fix_sent_ns = one.time_ns, one.sent_ns
        is_fresh = time_ns - self._used_ns <= self._record["coast_after_ns"]
        self.mode = "initialising" if not self.has_solution else "tracking" if is_fresh else "coasting"
        return self.mode

    def _keep(self, estimate: tuple[ArrayLike, ArrayLike]) -> None:
        try:
            state, covariance = (np.asarray(part, float) for part in estimate)
            self.row[STATE], self.row[COVARIANCE] = state.reshape(6), covariance.reshape(6, 6)[_LOWER]
        except (TypeError, ValueError):
            problem = "must return None, or a state of six numbers and a 6 x 6 covariance"
        else:
            if np.abs(state).max() <= _LARGEST_STATE and np.isfinite(covariance).all():
                return
            problem = "has diverged: it returned a value that is huge or not finite"
        raise InputError(f"{self._plugin.file}: at {iso(self.time_ns)} GPS, estimate() {problem}")
