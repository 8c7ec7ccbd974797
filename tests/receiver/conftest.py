import math

import numpy as np
import pytest

from navsvc.dynamics.frames import gcrf_to_itrf
from protocols.gpstime import DAY, SECOND, parse
from sim.ephemeris import Ephemeris, Segment
from sim.receiver.receiver import Receiver
from sim.scenario.receiver import ReceiverSettings


@pytest.fixture(scope="session")
def circular():
    """Builds a circular two-body orbit that starts on the x axis of GCRF, at the March equinox of 2024."""

    def build(radius_m=6_878_137.0, inclination_deg=97.4, span_ns=3 * DAY):
        seconds = np.arange(0, span_ns // SECOND + 1, 20)
        motion, tilt = math.sqrt(3.986004418e14 / radius_m**3), math.radians(inclination_deg)
        plane = np.array([[1, 0, 0], [0, math.cos(tilt), math.sin(tilt)]]) * radius_m
        cos, sin = np.cos(motion * seconds), np.sin(motion * seconds)
        states = np.hstack((np.c_[cos, sin] @ plane, motion * np.c_[-sin, cos] @ plane))
        times_ns = parse("2024-03-20T03:00:00") + seconds * SECOND
        return Ephemeris([Segment(times_ns, gcrf_to_itrf(times_ns, states))])

    return build


@pytest.fixture(scope="session")
def truth(circular):
    return circular()


@pytest.fixture(scope="session")
def fly(truth):
    """Runs a receiver through windows in seconds from the start, or always on for so many seconds."""

    def run(windows_s, aided=False, seed=1, orbit=truth, **settings):
        receiver = Receiver(ReceiverSettings(**settings), orbit, orbit.start_ns, seed)
        messages = []
        for window in [(0, windows_s)] if isinstance(windows_s, int) else windows_s:
            for second, on in zip(window, (True, False), strict=True):
                time_ns = orbit.start_ns + round(second * SECOND)
                messages += receiver.step(time_ns - 1)
                receiver.set_power(time_ns, on, aided)
        return messages + receiver.step(time_ns)

    return run


@pytest.fixture(scope="session")
def errors(truth):
    """The fixes among some messages, and a row of position and velocity errors for each."""

    def of(messages):
        fixes = [message for message in messages if message.type == "fix"]
        states = np.array([fix.position_m + fix.velocity_mps for fix in fixes])
        return fixes, states - truth.states([fix.time_ns for fix in fixes])

    return of
