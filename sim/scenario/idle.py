"""Which keys of a scenario have no effect with which kind of receiver."""

_OF_FIXES = (
    "receiver.position_sigma_m",
    "receiver.velocity_sigma_mps",
    "receiver.range_rate_sigma_mps",
    "receiver.velocity_latency",
    "filter.position_sigma_m",
    "filter.velocity_sigma_mps",
    "filter.time_tag_sigma",
)
_OF_RAW = (
    "receiver.ephemeris_error_m",
    "receiver.ionosphere_variation",
    "receiver.range_noise_time",
    "receiver.slips_per_hour",
    "receiver.phase_sigma_m",
    "receiver.fade_db",
    "filter.range_sigma_m",
)
_OF_GEOMETRY = (
    "receiver.range_sigma_m",
    "receiver.range_rate_sigma_mps",
    "receiver.dual_frequency",
    "receiver.ionosphere_m",
    "receiver.lock_time",
    "receiver.max_pdop",
)
_OF_THE_CLOCK = (
    "receiver.clock_bias_m",
    "receiver.clock_drift_mps",
    "receiver.clock_noise_m2ps",
    "receiver.clock_drift_noise_m2ps3",
)


def idle_keys(is_raw: bool, uses_geometry: bool, clock_tags_fixes: bool) -> dict[str, list[str]]:
    if is_raw:
        return {"the receiver gives pseudoranges: set receiver.range_sigma_m": list(_OF_FIXES)}
    sigma = "range_sigma_m" if uses_geometry else "position_sigma_m"
    idle = {
        f'the receiver gives fixes: set receiver.{sigma}, or receiver.output = "pseudoranges"': list(_OF_RAW)
    }
    if not uses_geometry:
        idle["fixes are not solved from ranges: add receiver.geometry = true"] = list(_OF_GEOMETRY)
    if not clock_tags_fixes:
        idle["fixes are corrected for the clock: add receiver.clock_tags_fixes = true"] = list(_OF_THE_CLOCK)
    return idle
