"""The one place that opens, unpacks and decodes a user's file, a piece at a time and within limits."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from protocols.errors import InputError

MAX_BYTES = 512 * 2**20
"""Of a file once unpacked. A month of states at 1 Hz takes about 350 MiB."""
MAX_LINES = 20_000_000
MAX_LINE_CHARACTERS = 100_000

_PIECE_BYTES = 2**16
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


class File:
    """A file's content, unpacked if it is gzipped, whatever its name. It can be read any number of times.

    Whatever is added after the first reading to the end is left out, so that all readings agree.
    """

    def __init__(self, path: Path | str, max_bytes: int | None = None) -> None:
        self.path, self._max_bytes = path, min(max_bytes or MAX_BYTES, MAX_BYTES)
        self._size: int | None = None
        self._held: bytes | None = None  # of a pipe, which gives its bytes only once
        self._decoding: tuple[str, str] | None = None
        self.line_count = 0
        """Known once `blocks` has been called."""

    def _open(self) -> io.BufferedReader | io.BytesIO:
        if self._held is None:
            if Path(self.path).is_file():
                return Path(self.path).open("rb")
            with Path(self.path).open("rb") as file:
                self._held = b"".join(self._within_limit(file))
        return io.BytesIO(self._held)

    def _within_limit(self, file: io.BufferedIOBase) -> Iterator[bytes]:
        size, most = 0, self._size or self._max_bytes + 1
        while piece := file.read(min(_PIECE_BYTES, most - size)):
            size += len(piece)
            if size > self._max_bytes:
                raise InputError(
                    f"{self.path} holds more than the limit of {self._max_bytes // 2**20} MiB unpacked; "
                    "cut it to the span that you need"
                )
            yield piece

    def pieces(self) -> Iterator[bytes]:
        path, size = self.path, 0
        try:
            with self._open() as file:
                packed = file.read(2) == _GZIP
                file.seek(0)
                for piece in self._within_limit(gzip.GzipFile(fileobj=file) if packed else file):
                    size += len(piece)
                    yield piece
        except FileNotFoundError:
            raise InputError(f"{path}: no such file; check the path") from None
        except IsADirectoryError:
            raise InputError(f"{path} is a folder; name a file in it") from None
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}); fetch or pack it again") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        if not size:
            raise InputError(f"{path} is empty")
        if size < (self._size or 0):
            raise InputError(f"{path} was cut short while it was being read; use a copy of it")
        self._size = size

    def check(self) -> None:
        """Refuse a file that is too large or damaged, before any time is spent on its content."""
        for _ in self.pieces():
            pass

    def head(self) -> str:
        """The text of the first piece, by which to tell the format."""
        piece = next(self.pieces())
        encoding = _encoding(piece, str(self.path))
        try:
            return normalise(codecs.getincrementaldecoder(encoding)().decode(piece))
        except UnicodeDecodeError:
            return normalise(piece.decode(*_lenient(encoding)))

    def blocks(self, longest_line: int = MAX_LINE_CHARACTERS) -> Iterator[str]:
        """The text that `decode` would give, in blocks. The first call checks it all against the limits."""
        if self._decoding is None:
            decoding = _encoding(next(self.pieces()), str(self.path)), "strict"
            try:
                self._survey(_decoded(self.pieces(), *decoding), longest_line)
            except UnicodeDecodeError:
                decoding = _lenient(decoding[0])
                self._survey(_decoded(self.pieces(), *decoding), longest_line)
            self._decoding = decoding
        return _decoded(self.pieces(), *self._decoding)

    def _survey(self, blocks: Iterable[str], longest_line: int) -> None:
        line, length, empty = 1, 0, True
        for block in blocks:  # none is as long as a line may be, so only its first line can be too long
            first = block.find("\n")
            if length + (len(block) if first < 0 else first) > longest_line:
                raise InputError(
                    f"{self.path}, line {line} is longer than the limit of {longest_line:,} characters; "
                    "check that it is the file you meant, and that it has kept its line ends"
                )
            length = length + len(block) if first < 0 else len(block) - block.rfind("\n") - 1
            line += block.count("\n")
            if line > MAX_LINES + 1:
                raise InputError(
                    f"{self.path}, line {MAX_LINES + 1} is past the limit of {MAX_LINES:,} lines; "
                    "remove its empty lines, or cut it to the span that you need"
                )
            empty = empty and not block.strip()
        if empty:
            raise InputError(f"{self.path} is empty")
        self.line_count = line


Text = str | File
"""What a parser takes: text that is at hand, or a file that is never held whole."""


def head(text: Text) -> str:
    return text[:_PIECE_BYTES] if isinstance(text, str) else text.head()


def blocks(text: Text, longest_line: int = MAX_LINE_CHARACTERS) -> Iterator[str]:
    if isinstance(text, File):
        return text.blocks(longest_line)
    return (text[at : at + _PIECE_BYTES] for at in range(0, len(text), _PIECE_BYTES))


def lines(text: Text) -> Iterator[str]:
    """As splitting at each line end does: the last is empty if the text ends in one."""
    return _lines(blocks(text))  # not lazily, so that a file's own faults are raised here


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    rest = ""
    for block in blocks:
        *whole, rest = (rest + block).split("\n")
        yield from whole
    yield rest


def count_lines(text: Text) -> int:
    """How many `lines` gives."""
    if isinstance(text, str):
        return text.count("\n") + 1
    text.blocks()
    return text.line_count


def read_bytes(path: Path | str) -> bytes:
    """A file's content, unpacked if it is gzipped, whatever its name."""
    file = File(path)
    file.check()
    return b"".join(file.pieces())


def read_text(path: Path | str) -> str:
    """A file as text with Unix line ends and plain spaces, whatever saved it."""
    return "".join(File(path).blocks())


def decode(data: bytes, source: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, marked or not, or else from the Windows Western code page."""
    encoding = _encoding(data, source)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(*_lenient(encoding))
    text = normalise(text).rstrip("\0")
    if not text or text.isspace():
        raise InputError(f"{source} is empty")
    return text


def _decoded(pieces: Iterable[bytes], encoding: str, errors: str) -> Iterator[str]:
    """Normalised text, without the NULs that pad its end."""
    returns, nuls = "", 0  # held back, as their meaning depends on what follows
    for raw in chain(codecs.iterdecode(pieces, encoding, errors), [""]):
        text = returns + raw
        cut = max(len(text.rstrip("\r")), len(text) - 3) if raw else len(text)
        text, returns = normalise(text[:cut]), text[cut:]
        block = "" if text == "\0" * len(text) else text.rstrip("\0")  # comparing is far quicker
        if block:
            yield from ("\0" * min(nuls - at, _PIECE_BYTES) for at in range(0, nuls, _PIECE_BYTES))
            yield block
            nuls = 0
        nuls += len(text) - len(block)


def normalise(text: str) -> str:
    """Undo what word processors, web pages and other systems do to line ends, spaces and minus signs."""
    for fancy, plain in (_PLAIN | dict.fromkeys(_SPACES, " ")).items():
        text = text.replace(fancy, plain)
    return text


def _lenient(encoding: str) -> tuple[str, str]:
    """How to decode what is not valid in the encoding that it seemed to have."""
    return "cp1252" if encoding == "utf-8" else encoding, "replace"


def _encoding(data: bytes, source: str) -> str:
    for magic, problem in _OTHER_PACKINGS.items():
        if data.startswith(magic):
            raise InputError(f"{source} is {problem}")
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return "utf-8"
