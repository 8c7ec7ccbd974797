"""The two spellings of CCSDS orbit messages, KVN and XML, as one stream of keys and values."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from protocols.errors import InputError
from protocols.text import MAX_BYTES, MAX_LINE_CHARACTERS, Text, blocks, head, lines

MAX_DEPTH = 32
MAX_KEYWORDS = 1000
"""Different ones."""
_MAX_ELEMENT_CHARACTERS = 10 * MAX_LINE_CHARACTERS


class Item(NamedTuple):
    """A keyword's value. A KVN line with no "=" has an empty key; an XML parent comes as it closes."""

    line: int
    key: str
    value: str
    unit: str = ""


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<", text))


def items(text: Text, source: str) -> Iterator[Item]:
    keywords = set()
    for item in _xml_items(text, source) if is_xml(head(text)) else _kvn_items(text):
        keywords.add(item.key)
        if len(keywords) > MAX_KEYWORDS:
            raise InputError(
                f"{source}, line {item.line}: there are over {MAX_KEYWORDS} different keywords, which no "
                "orbit message has; remove the unknown ones"
            )
        yield item


def _kvn_items(text: Text) -> Iterator[Item]:
    for at, padded in enumerate(lines(text), 1):
        line = padded.strip()
        if not line or line[:7].upper() == "COMMENT":
            continue
        key, equals, value = line.partition("=")
        if equals:
            value, _, unit = value.partition("[") if value.endswith("]") else (value, "", "")
            yield Item(at, key.strip().upper(), value.strip(), unit[:-1].strip())
        else:
            yield Item(at, "", line)


class _Collector(ContentHandler):
    def __init__(self, source: str, skipped_lines: int) -> None:
        super().__init__()
        self.parser = create_parser()
        self.parser.setContentHandler(self)
        self.found: list[Item] = []
        self._source, self._skipped_lines = source, skipped_lines
        self._units: list[str] = []
        self._text: list[str] = []

    @property
    def line(self) -> int:
        return int(self.parser.getLineNumber()) + self._skipped_lines

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        self._units.append(attrs.get("units", ""))
        self._text.clear()
        if len(self._units) > MAX_DEPTH:
            raise InputError(
                f"{self._source}, line {self.line}: elements nest more than {MAX_DEPTH} deep, "
                "which no orbit message does"
            )

    def characters(self, content: str) -> None:
        self._text.append(content)

    def endElement(self, name: str) -> None:
        key = name.rpartition(":")[2].upper()
        self.found.append(Item(self.line, key, "".join(self._text).strip(), self._units.pop().strip()))
        self._text.clear()


def _xml_items(text: Text, source: str) -> Iterator[Item]:
    start, waiting = head(text).index("<"), 0
    collector = _Collector(source, head(text).count("\n", 0, start))
    try:
        for block in blocks(text, longest_line=MAX_BYTES):  # XML needs no line ends, so elements are measured
            collector.parser.feed(block[start:])
            start, waiting = 0, 0 if collector.found else waiting + len(block)
            if waiting > _MAX_ELEMENT_CHARACTERS:
                raise InputError(
                    f"{source}, line {collector.line}: no element ends within {_MAX_ELEMENT_CHARACTERS:,} "
                    "characters; check that it is the file you meant"
                )
            yield from collector.found
            collector.found.clear()
        collector.parser.close()
        yield from collector.found
    except DefusedXmlException:
        raise InputError(
            f"{source} declares XML entities, which are never expanded; remove its DOCTYPE"
        ) from None
    except SAXParseException as error:
        raise InputError(
            f"{source}, line {collector.line}: the XML is damaged ({error.getMessage()}); fetch it again"
        ) from None


def require(values: dict[str, Item], key: str) -> Item:
    if key not in values or not values[key].value:
        raise InputError(f"{key} is missing; add it")
    return values[key]


def require_earth(values: dict[str, Item]) -> None:
    centre = values["CENTER_NAME"].value if "CENTER_NAME" in values else "EARTH"
    if centre.upper() not in ("EARTH", "399"):
        raise InputError(f"CENTER_NAME is {centre[:40]!r}, and navsim takes only orbits about the Earth")
