"""The one place that opens, unpacks and decodes a user's file."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from protocols.errors import InputError

MAX_BYTES = 512 * 2**20
"""Of a file once unpacked. A month of states at 1 Hz takes about 350 MiB."""

_PIECE_BYTES = 2**22
_GZIP = b"\x1f\x8b"
_OTHER_PACKINGS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the sheet as CSV",
    b"\x1f\x9d": "packed with Unix compress (.Z); unpack it with `gzip -d`",
    b"BZh9": "packed with bzip2; unpack it",
    b"\xfd7zXZ": "packed with xz; unpack it",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_SPACES = "\xa0\u2007\u2009\u202f"


def read_bytes(path: Path | str) -> bytes:
    """A file's content, unpacked if it is gzipped, whatever its name."""
    try:
        with Path(path).open("rb") as file:
            data = _read_within_limit(file, path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if data.startswith(_GZIP):
        try:
            _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), path, keep=False)
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}); fetch or pack it again") from None
    if not data:
        raise InputError(f"{path} is empty")
    return data


def _read_within_limit(file: io.BufferedIOBase, path: Path | str, keep: bool = True) -> bytes:
    pieces, size = [], 0
    while piece := file.read(_PIECE_BYTES):
        size += len(piece)
        if size > MAX_BYTES:
            raise InputError(
                f"{path} holds more than the limit of {MAX_BYTES // 2**20} MiB unpacked; "
                "cut it to the span that you need"
            )
        if keep:
            pieces.append(piece)
    return b"".join(pieces)


def read_text(path: Path | str) -> str:
    """A file as text with Unix line ends and plain spaces, whatever saved it."""
    return decode(read_bytes(path), str(path))


def decode(data: bytes, source: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, marked or not, or else from the Windows Western code page."""
    for magic, problem in _OTHER_PACKINGS.items():
        if data.startswith(magic):
            raise InputError(f"{source} is {problem}")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = normalise(text).rstrip("\0")
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    return text


def normalise(text: str) -> str:
    """Undo what word processors, web pages and other systems do to line ends, spaces and minus signs."""
    for fancy, plain in (_PLAIN | dict.fromkeys(_SPACES, " ")).items():
        text = text.replace(fancy, plain)
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return "utf-8"
