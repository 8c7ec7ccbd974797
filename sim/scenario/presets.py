"""The receiver presets. A value wrapped in `Sourced` names its source; every other one is assumed.

A key that a preset leaves out keeps the default of `ReceiverSettings`, which is the ideal receiver's.
"""

from typing import NamedTuple

Value = float | str | bool


class Sourced(NamedTuple):
    value: Value
    source: str
    ground: bool = False
    """It was measured on the ground, which makes a poor guide to a start in orbit."""


LUCKY_7 = "piNAV L1 on Lucky-7, Int. J. Aerospace Eng. 2020, article 8894984 (abstract)"
CANX_2 = "NovAtel OEM4-G2L on CanX-2, Kahr et al., NAVIGATION 60(2), 2013 (abstract)"
CANX_2_FLIGHT = "the same receiver, Kahr et al., ESA GNC conference 2011 (abstract)"
NOVATEL_LOG = "one BESTXYZ epoch logged at 612 km on 2026-01-21"
NSLSAT_LOG = "3.9 h of NSLSat-1 fixes of 2021-03-09, published in E. Toomey's orbitfit"
VENUS_SHEET = "SkyTraq Venus838FLPx data sheet, version 3"
MOSAIC_SHEET = "Septentrio mosaic-X5 data sheet"
GRACE_A = "12 h of GRACE-A's BlackJack receiver on 2007-03-21 (NASA/JPL), against its precise orbit"
TRADE_STUDY = "the vendor's figures, second-hand from SMART-QSO's trade study"

_REAL: dict[str, Value | Sourced] = {
    "correlated_fraction": 0.5,
    "correlation_time": "5min",
    "latency": "100ms",
    # A temperature-compensated crystal, with Allan coefficients h0 = 2e-19 and h-2 = 2e-20.
    "clock_noise_m2ps": 0.009,
    "clock_drift_noise_m2ps3": 0.0355,
    "clock_bias_m": 1e5,
    "clock_drift_mps": 30.0,
    # As on GRACE-A.
    "ephemeris_error_m": 1.1,
    "slips_per_hour": 2.8,
}

FACTS: dict[str, dict[str, Value | Sourced]] = {
    "ideal": {},
    "pinav": {
        **_REAL,
        "position_sigma_m": 5.0,
        "velocity_sigma_mps": 0.1,
        "range_sigma_m": 4.0,
        "range_rate_sigma_mps": 0.08,
        "channels": Sourced(15, LUCKY_7),
        # The source gives no quicker start, so every start is taken as cold.
        "cold_start": Sourced("65s", LUCKY_7),
        "acquiring_power_w": 0.12,
        "tracking_power_w": Sourced(0.12, LUCKY_7),
        "dropout_fraction": Sourced(0.2, LUCKY_7),
        "dropout_duration": "2min",
        "outlier_fraction": 0.001,
    },
    "oem4": {
        **_REAL,
        "position_sigma_m": 10.0,
        "velocity_sigma_mps": 0.1,
        "range_sigma_m": 2.5,
        "range_rate_sigma_mps": 0.08,
        "dual_frequency": Sourced(True, CANX_2_FLIGHT),
        "velocity_latency": "150ms",
        "cold_start": Sourced("20min", CANX_2),
        "hot_start": "3.5min",
        "aided_start": Sourced("3.5min", CANX_2),
        "acquiring_power_w": 1.8,
        "tracking_power_w": 1.8,
        "dropout_fraction": 0.05,
        "outlier_fraction": 0.001,
    },
    "novatel": {
        **_REAL,
        # The root mean squares of the three sigmas that the receiver reported.
        "position_sigma_m": Sourced(4.5, NOVATEL_LOG),
        "velocity_sigma_mps": Sourced(0.54, NOVATEL_LOG),
        "velocity_latency": Sourced("0s", NOVATEL_LOG),
        "range_sigma_m": 3.5,
        "range_rate_sigma_mps": 0.4,
        "channels": Sourced(24, NOVATEL_LOG),
        "cold_start": "2min",
        "warm_start": "90s",
        "hot_start": "20s",
        "aided_start": "45s",
        "acquiring_power_w": 1.3,
        "tracking_power_w": 1.3,
    },
    "nslsat": {
        **_REAL,
        "rate_hz": Sourced(0.1, NSLSAT_LOG),
        "phase": Sourced("0.991s", NSLSAT_LOG),
        # These give the log's median scatter between fixes, if half the position's variance is correlated.
        "position_sigma_m": Sourced(5.5, NSLSAT_LOG),
        "velocity_sigma_mps": Sourced(0.6, NSLSAT_LOG),
        "report_sigmas": Sourced(False, NSLSAT_LOG),
        "range_sigma_m": 4.5,
        "range_rate_sigma_mps": 0.5,
        "cold_start": "3min",
        "warm_start": "2min",
        "hot_start": "20s",
        "aided_start": "1min",
        "acquiring_power_w": 0.15,
        "tracking_power_w": 0.15,
        "dropout_fraction": Sourced(0.32, NSLSAT_LOG),
        "dropout_duration": Sourced("170s", NSLSAT_LOG),
        "outlier_fraction": Sourced(0.016, NSLSAT_LOG),
        "outlier_max_m": Sourced(1.2e6, NSLSAT_LOG),
    },
    # A vendor states a start or an accuracy as a bound, and here that is taken as the mean or the sigma.
    "venus838": {
        **_REAL,
        "position_sigma_m": Sourced(2.1, VENUS_SHEET, True),  # 2.5 m CEP
        "velocity_sigma_mps": Sourced(0.1, VENUS_SHEET, True),
        "cold_start": Sourced("29s", VENUS_SHEET, True),
        "hot_start": Sourced("1s", VENUS_SHEET, True),
        "acquiring_power_w": Sourced(0.168, VENUS_SHEET),
        "tracking_power_w": Sourced(0.109, VENUS_SHEET),
        "off_power_w": 0.00013,  # its 40 uA of backup, at an assumed 3.3 V
    },
    "mosaic-x5": {
        **_REAL,
        "position_sigma_m": Sourced(1.3, MOSAIC_SHEET, True),  # 1.2 m horizontal and 1.9 m vertical
        "velocity_sigma_mps": Sourced(0.03, MOSAIC_SHEET, True),
        "cold_start": Sourced("45s", MOSAIC_SHEET, True),
        "warm_start": Sourced("20s", MOSAIC_SHEET, True),
        "acquiring_power_w": 1.1,  # its greatest
        "tracking_power_w": Sourced(0.6, MOSAIC_SHEET),
    },
    "pinav-ng": {
        **_REAL,
        "position_sigma_m": Sourced(5.0, TRADE_STUDY, True),  # 10 m at 2 sigma
        "velocity_sigma_mps": Sourced(0.05, TRADE_STUDY, True),
        "cold_start": Sourced("80s", TRADE_STUDY),
        "acquiring_power_w": 0.125,
        "tracking_power_w": Sourced(0.125, TRADE_STUDY),
    },
    "oem719": {
        **_REAL,
        "position_sigma_m": Sourced(1.5, TRADE_STUDY, True),
        "velocity_sigma_mps": Sourced(0.03, TRADE_STUDY, True),
        "cold_start": Sourced("40s", TRADE_STUDY, True),
        "warm_start": Sourced("19s", TRADE_STUDY, True),
        "acquiring_power_w": 1.8,  # its greatest
        "tracking_power_w": Sourced(1.2, TRADE_STUDY),
    },
    "gnss-701": {
        **_REAL,
        "position_sigma_m": Sourced(5.0, TRADE_STUDY, True),
        "velocity_sigma_mps": Sourced(0.1, TRADE_STUDY, True),
        "cold_start": Sourced("90s", TRADE_STUDY, True),
        "warm_start": Sourced("45s", TRADE_STUDY, True),
        "hot_start": Sourced("30s", TRADE_STUDY, True),
        "acquiring_power_w": 1.8,  # the top of its range, from 0.9 W
        "tracking_power_w": 1.8,
    },
    "grace": {
        **_REAL,
        "output": "pseudoranges",
        "rate_hz": Sourced(0.1, GRACE_A),
        "dual_frequency": Sourced(True, GRACE_A),
        "channels": Sourced(10, GRACE_A),
        "antenna_mask_deg": Sourced(2.0, GRACE_A),
        "range_sigma_m": Sourced(0.13, GRACE_A),
        "range_noise_time": Sourced("30s", GRACE_A),
        "correlated_fraction": 0.0,
        "fade_db": Sourced(32.0, GRACE_A),
        "ionosphere_m": Sourced(0.2, GRACE_A),
        "ionosphere_variation": Sourced(0.8, GRACE_A),
        "slips_per_hour": Sourced(2.8, GRACE_A),
        "ephemeris_error_m": Sourced(1.1, GRACE_A),
    },
}

PRESETS: dict[str, dict[str, Value]] = {
    name: {key: fact.value if isinstance(fact, Sourced) else fact for key, fact in facts.items()}
    for name, facts in FACTS.items()
}
