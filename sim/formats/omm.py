"""CCSDS orbit mean-elements messages, in KVN, XML, JSON or CSV, as CelesTrak and Space-Track serve them."""

import json
import re
from collections.abc import Iterator

from protocols.errors import InputError
from protocols.text import MAX_BYTES, Text, blocks, head
from protocols.values import Place, number
from sim.formats import ccsds, dates, reference
from sim.formats.ccsds import Item
from sim.formats.elements import MeanElements, check_type, choose
from sim.formats.tables import scan_table

SIGNATURE = re.compile(r"\bMEAN[_ ]MOTION\b", re.IGNORECASE)
_OMM_KEYS = (
    "MEAN_MOTION",
    "ECCENTRICITY",
    "INCLINATION",
    "RA_OF_ASC_NODE",
    "ARG_OF_PERICENTER",
    "MEAN_ANOMALY",
)
_UNSAID = {"MEAN_ELEMENT_THEORY": "SGP4", "REF_FRAME": "TEME", "TIME_SYSTEM": "UTC"}
"""What CelesTrak leaves out of JSON and CSV."""

Message = dict[str, Item]


def parse_omm(
    text: Text, source: str, satellite: str | None = None, near_ns: int | None = None
) -> MeanElements:
    """The set nearest `near_ns`, or else the newest. `satellite` is a name or a catalogue number."""
    return choose(omm_sets(text, source), source, satellite, near_ns)


def omm_sets(text: Text, source: str) -> Iterator[MeanElements]:
    start = head(text).lstrip()
    is_keyed = ccsds.is_xml(start) or re.search(r"(?im)^[ \t]*+(CCSDS_OMM_VERS|MEAN_MOTION)\s*=", start)
    read = _from_json if start[:1] in "[{" else _keyed if is_keyed else _from_table
    return (_omm_set(one, source) for one in read(text, source) if one.keys() & {"EPOCH", *_OMM_KEYS})


def _flat(values: dict[str, str], line: int) -> Message:
    given = {key.upper(): value for key, value in values.items() if value}
    return {key: Item(line, key, value) for key, value in (_UNSAID | given).items()}


def _from_json(text: Text, source: str) -> Iterator[Message]:
    try:
        found = json.loads("".join(blocks(text, longest_line=MAX_BYTES)), parse_float=str, parse_int=str)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is damaged JSON ({error}); fetch it again") from None
    for one in found if isinstance(found, list) else [found]:
        if isinstance(one, dict):
            yield _flat({key: value for key, value in one.items() if isinstance(value, str)}, 0)


def _from_table(text: Text, source: str) -> Iterator[Message]:
    table = scan_table(text, source)
    for line, row in zip(table.lines, table.rows, strict=True):
        with Place(source, line):
            cells = {
                name.upper().replace(" ", "_"): cell for name, cell in zip(table.header, row, strict=False)
            }
            cells |= {key: table.plain(cells[key]) for key in (*_OMM_KEYS, "BSTAR") if key in cells}
            if "EPOCH" in cells and not re.search(r"\d:\d\d:\d\d", cells["EPOCH"]):
                raise InputError("the EPOCH has lost its seconds, as in a spreadsheet; fetch the file again")
        yield _flat(cells, line)


def _keyed(text: Text, source: str) -> Iterator[Message]:
    message: Message = {}
    for item in ccsds.items(text, source):
        if item.key in ("CCSDS_OMM_VERS", "SEGMENT"):
            yield message
            message = {}
        elif item.key in _OMM_KEYS and item.key in message:
            raise InputError(f"{source}, line {item.line}: {item.key} is given twice; remove one")
        else:
            message.setdefault(item.key, item)
    yield message


def _omm_set(values: Message, source: str) -> MeanElements:
    with Place(source) as place:

        def field(key: str) -> str:
            place.line = values[key].line if key in values else 0
            return ccsds.require(values, key).value

        ccsds.require_earth(values)
        if (theory := field("MEAN_ELEMENT_THEORY")).upper() not in ("SGP4", "SGP/SGP4", "SDP4", "TLE"):
            raise InputError(f"the elements are for {theory[:40]!r}, not SGP4; export an OEM instead")
        if "EPHEMERIS_TYPE" in values and values["EPHEMERIS_TYPE"].value:
            check_type(field("EPHEMERIS_TYPE"))
        if reference.frame_named(field("REF_FRAME")) != "TEME":
            raise InputError("SGP4 elements must be in the frame TEME; export an OEM instead")
        system = reference.time_system_named(field("TIME_SYSTEM"))
        try:
            epoch_ns = dates.parse(field("EPOCH"), system, dates.date_order([field("EPOCH")]))
        except InputError as error:  # the `[table]` keys do not apply here
            raise InputError(str(error).partition(", or say which with")[0]) from None
        n, e, i, node, perigee, anomaly, bstar = (number(field(key)) for key in (*_OMM_KEYS, "BSTAR"))
    names = (
        values[key].value if key in values else "" for key in ("NORAD_CAT_ID", "OBJECT_NAME", "OBJECT_ID")
    )
    catalogue, name, designator = names
    return MeanElements(
        epoch_ns, n, e, i, node, perigee, anomaly, bstar, catalogue.lstrip("0"), name, designator
    )
