"""The `[table]` table."""

from typing import Literal

from protocols.settings import Settings

TimeSystem = Literal["GPS", "UTC", "TAI", "TT", "TDB", "UT1", "BDT", "GLO", "A1"]
Frame = Literal["ITRF", "GCRF", "EME2000", "TEME", "TOD", "MOD"]
TimeFormat = Literal["gps_seconds", "gps_ns", "unix", "mjd", "jd", "gmat_mjd", "excel"]


class TableOptions(Settings):
    """How to read a table of fixes or states where its header does not make that certain."""

    columns: dict[str, str | int] = {}
    """Our name for a column, such as x_m or time_utc, and the file's name or its number from 1."""
    position_unit: Literal["m", "km", "cm"] | None = None
    """By default from the header, or else from the size of the orbit."""
    velocity_unit: Literal["m/s", "km/s", "dm/s", "cm/s"] | None = None
    """By default from the header, or else from how fast the positions change."""
    time_scale: TimeSystem | None = None
    """The time scale of the time column, whatever its header says."""
    time_format: TimeFormat | None = None
    """What the time column counts, if it holds plain numbers."""
    week_rollovers: Literal[0, 1, 2, 3] | None = None
    """How many times to add 1024 to week numbers below 1024: 2 from April 2019 to 2038."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether 01/02/2024 is in February or in January."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if numbers such as 1,234 leave it open."""
    frame: Frame | None = None
    """The frame of the states; by default as the header says, or else Earth-fixed."""
    valid_values: list[str | int] | None = None
    """The values of the validity column that mark a fix; by default the usual ones."""
