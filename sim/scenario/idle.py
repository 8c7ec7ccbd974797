"""Which keys of a scenario have no effect with which kind of receiver."""

from typing import Protocol

Keys = tuple[str, ...]


def _keys(table: str, names: str) -> Keys:
    return tuple(f"{table}.{name}" for name in names.split())


_SIGMAS = _keys("receiver", "position_sigma_m velocity_sigma_mps")
_OF_FIXES = (
    *_SIGMAS,
    *_keys("receiver", "range_rate_sigma_mps velocity velocity_latency max_pdop clock_tags_fixes"),
    *_keys("filter", "position_sigma_m velocity_sigma_mps time_tag_sigma use_velocity"),
)
_OF_PHASE = _keys("receiver", "slips_per_hour phase_sigma_m")
_OF_RAW = (
    *_OF_PHASE,
    *_keys("receiver", "ephemeris_error_m ionosphere_variation range_noise_time fade_db"),
    *_keys("filter", "range_sigma_m ionosphere_free light_time earth_rotation relativity"),
    *_keys("filter", "satellite_clock receiver_clock receiver_time_tags"),
)
_OF_GEOMETRY = _keys(
    "receiver", "range_sigma_m range_rate_sigma_mps dual_frequency ionosphere_m lock_time max_pdop"
)
_OF_THE_SKY = _keys("receiver", "channels antenna_mask_deg")
"""With plain fixes, these still choose the satellites that a serial port lists."""
_OF_THE_CLOCK = _keys("receiver", "clock_bias_m clock_drift_mps clock_noise_m2ps clock_drift_noise_m2ps3")
_OF_THE_EMULATOR = (
    *_OF_THE_SKY,
    *_keys("receiver", "geometry lock_time max_pdop fade_db slips_per_hour outlier_fraction"),
    *_keys("receiver", "reported_sigma_scale clock_bias_m clock_drift_mps clock_tags_fixes"),
    "truth.antenna_offset_m",
)


class Receiver(Protocol):
    @property
    def output(self) -> str: ...
    @property
    def uses_geometry(self) -> bool: ...
    @property
    def report_sigmas(self) -> bool: ...
    @property
    def clock_tags_fixes(self) -> bool: ...


def _of_emulated_fixes(receiver: Receiver, has_port: bool) -> dict[str, Keys]:
    sigma = "range_sigma_m" if receiver.uses_geometry else "position_sigma_m"
    idle = {f'the receiver gives fixes: set receiver.{sigma}, or receiver.output = "pseudoranges"': _OF_RAW}
    if not receiver.uses_geometry:
        keys = _OF_GEOMETRY + _OF_THE_SKY * (not has_port)
        idle["fixes are not solved from ranges: add receiver.geometry = true"] = keys
    elif receiver.report_sigmas and not has_port:
        idle["fixes are solved from ranges: set receiver.range_sigma_m and range_rate_sigma_mps"] = _SIGMAS
    if not receiver.clock_tags_fixes:
        idle["fixes are corrected for the clock: add receiver.clock_tags_fixes = true"] = _OF_THE_CLOCK
    return idle


def idle_keys(
    receiver: Receiver, real: str = "", has_port: bool = False, phase_is_used: bool = True
) -> dict[str, Keys]:
    """Each under one reason and its remedy. `real` is the table that replaces the emulator, if one does."""
    idle = {}
    if real:
        outages = ("receiver.outages",) * (real == "hardware")
        idle[f"[{real}] replaces the emulator: leave that out"] = _OF_THE_EMULATOR + outages
    if receiver.output == "pseudoranges":
        idle["the receiver gives pseudoranges: their noise is receiver.range_sigma_m"] = _OF_FIXES
        if not phase_is_used:
            idle["the filter does not use the phase: add filter.carrier_phase = true"] = _OF_PHASE
    elif real:
        keys = _OF_RAW + _OF_GEOMETRY + _OF_THE_CLOCK
        idle["the receiver gives fixes: their noise is receiver.position_sigma_m"] = keys
    else:
        idle = _of_emulated_fixes(receiver, has_port)
    reasons = {key: reason for reason, keys in reversed(idle.items()) for key in keys}
    return {reason: tuple(key for key in keys if reasons[key] == reason) for reason, keys in idle.items()}
