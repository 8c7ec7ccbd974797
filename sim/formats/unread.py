"""Kinds of file that users may give and navsim does not read there, each named with what to give instead."""

import re
from typing import Literal

from protocols.errors import InputError
from protocols.text import File, Text, head

Use = Literal["orbit", "log"]

_INSTEAD: dict[Use, str] = {
    "orbit": "give SP3, OEM, an STK or Sentinel ephemeris, a TLE or OMM, or a table of states",
    "log": "give a NovAtel, UBX or NMEA log, RINEX observations, or a table of fixes",
}
_TO_RINEX = "convert it to RINEX with RTKLIB's convbin, and give that with --ephemeris"
# The start of the file, what it is, and a remedy if there is a better one than the usual.
_BINARY = (
    (rb"DAF/|NAIF/DAF", "a SPICE kernel", "write its states as an OEM, with spk2oem"),
    (rb"\x89MCAP", "an MCAP recording", "of a navsim run, give what `navsim export DIR` writes"),
    (rb"\x89HDF|CDF[\x01\x02]|\xcd\xf3\x00\x01", "an HDF5, NetCDF or CDF file", "save its states as CSV"),
    (rb"MATLAB \d", "a MATLAB file", "save its states as CSV, with writetable"),
    (rb"PAR1|ARROW1|\x93NUMPY|SQLite format", "a Parquet, Arrow, NumPy or SQLite file", "save it as CSV"),
    (rb"%PDF", "a PDF document", ""),
    (rb"\x89PNG|\xff\xd8\xff", "an image", ""),
    (rb"ULog\x01", "a PX4 ULog", "make a table of its sensor_gps with pyulog's ulog2csv"),
    (rb"\$@.{4}[\x00-\xff][\x00-\x0f]", "a Septentrio SBF log", _TO_RINEX),
    (rb"\xd3[\x00-\x03].[\x3e-\x4d]", "an RTCM 3 stream", _TO_RINEX),
)
_TEXT = (
    (
        r"\A\s*[Hh]1 +CPF",
        "an ILRS prediction (CPF), good to metres at best",
        "give the satellite's SP3 orbit",
    ),
    (r"\A\s*[Hh]1 +CRD", "laser ranging data (CRD)", ""),
    (
        r"CCSDS_OPM_VERS|<(\w+:)?opm[\s>]",
        "a CCSDS OPM, which holds one state",
        "put it in orbit.position_m and orbit.velocity_mps, in m and m/s, with orbit.start",
    ),
    (r"CCSDS_A[EPC]M_VERS|<(\w+:)?a[ep]m[\s>]|BEGIN Attitude", "an attitude file", ""),
    (
        r"CCSDS_(OC|CD|TD|RD)M_VERS|<(\w+:)?(oc|cd|td|rd)m[\s>]",
        "a CCSDS message other than an OEM or OMM",
        "",
    ),
    (r"\A%=SNX", "a SINEX solution", ""),
    (r"\A\s*\d\.\d+ +C.{0,60}RINEX VERSION", "a RINEX clock file", ""),
    (
        r"\A\s*\d(\.\d+)? +[NGE].{0,60}RINEX VERSION",
        "RINEX navigation data, the GPS satellites' orbits",
        "give it with --ephemeris, beside RINEX observations",
    ),
    (r"(?i)almanac for PRN|\A\s*\d\d +CURRENT\.ALM", "a GPS almanac", "give it as receiver.almanac"),
    (
        r"(?m)^end_of_head\b(?!er)|^product_type +gravity_field",
        "a gravity field",
        "give it as truth.gravity_file",
    ),
    (r"(?m)^ephemeris_start:", "a modified ITC ephemeris", "give the same orbit as an OEM"),
    (r"FreeFlyer.{0,40}Ephemeris", "a FreeFlyer ephemeris", "export it as an OEM or an STK ephemeris"),
    (
        r"\$\$SOE",
        "output of JPL Horizons",
        "save its vectors as a table, with time_tt,x_km,y_km,z_km, and set the frame",
    ),
    (
        r"(?m)^Create Spacecraft ",
        "a GMAT script",
        "run it with an EphemerisFile or a ReportFile, and give that",
    ),
    (r"(?i)\A\s*(<!doctype html|<html)", "a web page, as a failed download leaves", "fetch the file again"),
    (
        r"(?i)\A\s*(No GP data found|Invalid query)",
        "CelesTrak's refusal of a query",
        "check the query, and fetch it again",
    ),
    (r"\Aversion https://git-lfs", "a Git LFS pointer", "fetch the file with `git lfs pull`"),
    (r"<(kml|gpx)[\s>]", "a KML or GPX track", ""),
    (r"\A\s*<[?!a-zA-Z][^<]*>", "XML of an unknown kind", ""),
    (r'\A\s*(\{\s*"|\[\s*[{\[])', "JSON of an unknown kind", ""),
)


def refuse_known(text: Text, source: str, use: Use) -> None:
    """Call this last, before a file is tried as a table."""
    start = next(text.pieces()) if isinstance(text, File) else b""
    for magic, what, remedy in _BINARY:
        if re.match(magic, start, re.DOTALL):
            raise InputError(f"{source} is {what}, which is not read: {remedy or _INSTEAD[use]}")
    for pattern, what, remedy in _TEXT:
        if re.search(pattern, head(text)[:20_000]):
            wanted = "an orbit" if use == "orbit" else "a log"
            raise InputError(f"{source} is {what}, and is not read as {wanted}: {remedy or _INSTEAD[use]}")
