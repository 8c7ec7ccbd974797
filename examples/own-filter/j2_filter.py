"""A six-state extended Kalman filter in the Earth-fixed frame, with J2 gravity and a chi-square gate."""

import numpy as np

import navsim

MU, RADIUS, J2, SPIN = 3.986004415e14, 6378136.3, 1.0826267e-3, 7.292115e-5
LONGEST_STEP_S = 10.0
GATE = 40.0
REFUSALS_TO_RESTART = 30
IDENTITY = np.eye(6)
CORIOLIS = np.array([[0, 2 * SPIN, 0], [-2 * SPIN, 0, 0], [0, 0, 0]])


def rates(state):
    x, y, z, vx, vy, vz = state.tolist()
    r2 = x * x + y * y + z * z
    central, oblate = -MU / r2**1.5, 1.5 * J2 * RADIUS**2 / r2
    level = central * (1 + oblate * (1 - 5 * z * z / r2))
    ax, ay = (level + SPIN**2) * x + 2 * SPIN * vy, (level + SPIN**2) * y - 2 * SPIN * vx
    return np.array([vx, vy, vz, ax, ay, (level + 2 * central * oblate) * z])


def predicted(state, covariance, span_s, noise):
    steps = int(np.ceil(span_s / LONGEST_STEP_S))
    for _ in range(steps):
        h, r = span_s / steps, state[:3]
        slope = np.zeros((6, 6))
        slope[:3, 3:], slope[3:, 3:] = IDENTITY[:3, :3], CORIOLIS
        slope[3:, :3] = MU / (r @ r) ** 1.5 * (3 * np.outer(r, r) / (r @ r) - IDENTITY[:3, :3])
        transition = IDENTITY + h * slope + h * h / 2 * slope @ slope
        covariance = transition @ covariance @ transition.T + np.diag([0, 0, 0, *[noise * h] * 3])
        k1 = rates(state)
        k2 = rates(state + h / 2 * k1)
        k3 = rates(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(state + h * k3))
    return state, covariance


class J2Filter(navsim.Filter):
    """It stays at its newest fix, and predicts a copy to each cycle, so a late fix costs nothing."""

    def __init__(self, config, noise_m2ps3=1e-5):
        super().__init__(config)
        self.noise = noise_m2ps3
        self.fixed = self.ahead = None  # each a time, a state and a covariance
        self.refusals = 0

    def update(self, fix):
        if fix.type != "fix" or fix.velocity_mps is None:
            return False
        sheet = self.config.data_sheet
        position_sigmas = fix.position_sigma_m or [sheet.position_sigma_m] * 3
        noise = np.diag([*position_sigmas, *(fix.velocity_sigma_mps or [sheet.velocity_sigma_mps] * 3)]) ** 2
        measured = np.array([*fix.position_m, *fix.velocity_mps])
        measured[3:] += fix.velocity_latency_s * rates(measured)[3:]
        if self.fixed is None or self.refusals >= REFUSALS_TO_RESTART:
            state, covariance = measured, noise
        elif 0 < fix.time_ns - self.fixed[0] < 86_400e9:
            state, covariance = predicted(*self.fixed[1:], (fix.time_ns - self.fixed[0]) / 1e9, self.noise)
            residual, weight = measured - state, np.linalg.inv(covariance + noise)
            if residual @ weight @ residual > GATE:
                self.refusals += 1
                return False
            gain = covariance @ weight
            kept = IDENTITY - gain
            state, covariance = state + gain @ residual, kept @ covariance @ kept.T + gain @ noise @ gain.T
        else:
            return False
        self.fixed = self.ahead = fix.time_ns, state, covariance
        self.refusals = 0
        return True

    def estimate(self, time_ns):
        if self.ahead is None or time_ns < self.ahead[0]:
            return None
        self.ahead = time_ns, *predicted(*self.ahead[1:], (time_ns - self.ahead[0]) / 1e9, self.noise)
        return self.ahead[1:]
