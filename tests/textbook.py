"""Orbit mechanics in plain numpy and scipy, sharing nothing with the estimator's kernels."""

import numpy as np
from scipy.integrate import solve_ivp

from navsvc.navigator import Navigator
from navsvc.settings import FlightConfig
from protocols import gpstime

MU, RADIUS, J2, J3 = 3.986004415e14, 6_378_136.3, 1.08262617e-3, -2.53241052e-6
EPOCH = "2024-03-01T00:00:00"
START_NS = gpstime.parse(EPOCH)
STATE = np.array([6.5e6, 1.2e6, 2.0e6, -2500.0, 1500.0, 7000.0])


def at(seconds):
    return START_NS + gpstime.ns(seconds)


def navigator(spin=0.0, sheet=None, **settings):
    """The J2 preset without noise or gate, on an Earth that by default stands still."""
    base = {"preset": "j2", "acceleration_noise_m2ps3": 0, "gate_sigma": 0, "adapt_noise": False}
    base["uniform_earth"] = {"epoch": f"{EPOCH} GPS", "rate_radps": spin}
    return Navigator(FlightConfig(filter=base | settings, data_sheet=sheet or {}))


def rate(state, zonals=(J2,), spin=0.0):
    """With zonal terms from degree 2 on, in a frame that turns about z. It takes complex states too."""
    r, v = state[:3], state[3:]
    size = np.sqrt(r @ r)
    up, s, pole = r / size, r[2] / size, np.array([0, 0, 1.0])
    legendre = [((3 * s**2 - 1) / 2, 3 * s), ((5 * s**3 - 3 * s) / 2, (15 * s**2 - 3) / 2)]
    a = -up
    for n, (j, (p, slope)) in enumerate(zip(zonals, legendre, strict=False), 2):
        a = a + j * (RADIUS / size) ** n * (((n + 1) * p + s * slope) * up - slope * pole)
    turning = np.array([2 * spin * v[1] + spin**2 * r[0], -2 * spin * v[0] + spin**2 * r[1], 0])
    return np.concatenate([v, MU / size**2 * a + turning])


def jacobian(state, **model):
    """By complex steps."""
    return np.array([rate(state + 1e-20j * step, **model).imag / 1e-20 for step in np.eye(6)]).T


def flow(state, seconds, **model):
    """States and transition matrices at some rising times from 0."""

    def both(_, y):
        return np.concatenate(
            [rate(y[:6], **model), (jacobian(y[:6], **model) @ y[6:].reshape(6, 6)).ravel()]
        )

    first = np.concatenate([state, np.eye(6).ravel()])
    y = solve_ivp(both, (0, seconds[-1]), first, "DOP853", seconds, rtol=1e-12, atol=1e-12).y.T
    return y[:, :6], y[:, 6:].reshape(-1, 6, 6)


def white_noise(density, dt):
    return density * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(3))


def difference(ours, theirs):
    """The largest difference between two covariances, over the sigmas of its row and column."""
    sigmas = np.sqrt(theirs.diagonal())
    return np.abs((ours - theirs) / np.outer(sigmas, sigmas)).max()
