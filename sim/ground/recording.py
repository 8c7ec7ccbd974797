"""The recording: an MCAP file of every message as it was on the wire. See docs/reference/results.md.

A logger that is restarted writes a further part beside the first; `rewrite` joins them.
"""

import contextlib
import heapq
import io
import json
import secrets
import struct
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import count, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import structlog
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.stream_reader import get_chunk_data_stream
from zstandard import ZstdError

from protocols.drafts import replacing
from protocols.errors import InputError
from protocols.messages import MESSAGE_TYPES
from protocols.release import VERSION
from sim.folders import RECORDING, SUMMARY
from sim.folders.owned import PART, is_closed, owner, part_id, parts
from sim.ground.mcap_writer import MAGIC, McapWriter
from sim.scenario.file import from_toml

FORMAT_VERSION = 1
REORDER_WINDOW = 20_000
MAX_CHUNK_BYTES = 1 << 28
# Every cycle sends these, so they are what thinning leaves out.
_THINNED = ("truth", "solution", "health", "innovation", "input", "fix", "ranges", "tracking", "serial")
_RECORD = struct.Struct("<BQ")
_MESSAGE = struct.Struct("<HIQQ")
_CHANNEL_OPCODE, _MESSAGE_OPCODE = 4, 5
_WANTED: dict[int, Any] = {Opcode.CHUNK: records.Chunk, Opcode.METADATA: records.Metadata}


class Entry(NamedTuple):
    role: str
    """The sender; or "" for a note, whose `frame` is JSON."""
    kind: str
    seq: int
    received_ns: int
    """On the logger's monotonic clock."""
    time_ns: int
    frame: bytes


@cache
def _schema(kind: str) -> bytes:
    return json.dumps(MESSAGE_TYPES[kind].model_json_schema()).encode()


class RecordingWriter:
    def __init__(self, path: Path, release: str = "") -> None:
        self.path, further = path, PART.fullmatch(path.name)
        own = f"{part_id(path.with_name(RECORDING))}.{further[1]}" if further else secrets.token_hex(8)
        self._writer = McapWriter(path)
        self._channels: dict[tuple[str, str], int] = {}
        self.note, self.flush, self.close = self._writer.add_metadata, self._writer.flush, self._writer.close
        self.note(
            "navsim", {"format_version": str(FORMAT_VERSION), "part_id": own, "release": release or VERSION}
        )

    def add(self, role: str, kind: str, seq: int, received_ns: int, time_ns: int, frame: bytes) -> None:
        channel = self._channels.get((role, kind))
        if channel is None:
            channel = self._writer.add_channel(f"/{role}/{kind}", f"navsim.{kind}", _schema(kind))
            self._channels[role, kind] = channel
        self._writer.add_message(channel, seq, received_ns, time_ns, frame)


def next_part(folder: Path) -> Path:
    paths = (folder / (f"recording.{at}.mcap" if at else RECORDING) for at in count())
    return next(path for path in paths if not (path.exists() or path.is_symlink()))


def is_whole(folder: Path) -> bool:
    """Whether the recording is one file that was closed."""
    return is_closed(folder / RECORDING) and len(parts(folder)) == 1


def _chunk_entries(chunk: records.Chunk, topics: dict[int, list[str]]) -> Iterator[Entry]:
    """The library's own reader builds an object a field at a time, and is ten times slower than this."""
    if chunk.uncompressed_size > MAX_CHUNK_BYTES:
        raise McapError
    stream, size = get_chunk_data_stream(chunk, validate_crc=True)
    data, at = stream.read(size), 0
    while at < size:
        opcode, length = _RECORD.unpack_from(data, at)
        at += _RECORD.size
        if opcode == _MESSAGE_OPCODE:
            channel, seq, received_ns, time_ns = _MESSAGE.unpack_from(data, at)
            role, kind = topics[channel]
            frame = data[at + _MESSAGE.size : at + length]
            yield tuple.__new__(Entry, (role, kind, seq, received_ns, time_ns, frame))
        elif opcode == _CHANNEL_OPCODE:
            channel, _, topic_size = struct.unpack_from("<HHI", data, at)
            topics[channel] = data[at + 8 : at + 8 + topic_size].decode().split("/")[1:]
        at += length


def _records(file: BinaryIO) -> Iterator[records.McapRecord]:
    """The notes and the chunks, up to the end of the data. Indexes, slow to parse, are passed over."""
    if file.read(len(MAGIC)) != MAGIC:
        raise McapError
    while True:
        opcode, length = _RECORD.unpack(file.read(_RECORD.size))
        if opcode == Opcode.DATA_END:
            return
        if length > MAX_CHUNK_BYTES or len(data := file.read(length)) < length:
            raise McapError
        if kind := _WANTED.get(opcode):
            yield kind.read(ReadDataStream(io.BytesIO(data)))


def _part_entries(path: Path, first: bool) -> Iterator[Entry]:
    topics: dict[int, list[str]] = {}
    ours, intact = False, 0
    with path.open("rb") as file:
        try:
            for record in _records(file):
                if isinstance(record, records.Metadata) and record.name == "navsim":
                    found, ours = record.metadata.get("format_version"), True
                    if found != str(FORMAT_VERSION):
                        raise InputError(f"{path} has format version {found}: upgrade navsim to read it")
                elif isinstance(record, records.Metadata) and ours:
                    yield Entry("", record.name, 0, 0, 0, json.dumps(record.metadata).encode())
                elif isinstance(record, records.Chunk) and ours:
                    yield from _chunk_entries(record, topics)
                intact = file.tell()
        except InputError:
            raise
        except (McapError, ZstdError, struct.error, ValueError, KeyError, OverflowError, MemoryError):
            if ours and file.read(1):
                structlog.get_logger().warning(f"{path} is damaged after byte {intact}; reading up to there")
    if first and not ours:
        raise InputError(f"{path} is not a navsim recording: name the folder that `navsim run` wrote")


def read(folder: Path) -> Iterator[Entry]:
    """Every message and note in order of arrival, as far as each part is intact."""
    found = parts(folder)
    if not found:
        raise InputError(
            f"{folder} holds no {RECORDING}: name the folder that `navsim run` or `navsim filter` wrote"
        )
    for path in found:
        yield from _part_entries(path, path == found[0])


def release(folder: Path) -> str:
    """The version of navsim that made a recording. The first did not say."""
    with (folder / RECORDING).open("rb") as file:
        notes = (one for one in _records(file) if isinstance(one, records.Metadata))
        return str(next(notes).metadata.get("release", "0.1.0"))


def inputs(folder: Path) -> set[Path]:
    """The files that the recorded scenario names."""
    notes = (entry for entry in read(folder) if not entry.role and entry.kind == "scenario")
    texts = [str(json.loads(note.frame).get("toml")) for note in islice(notes, 1)]
    return from_toml(texts[0], f"the scenario in {folder / RECORDING}").files() if texts else set()


def in_time_order(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Undo what a faulty link has reordered, as far as `REORDER_WINDOW`.

    A cycle's health comes last in it.
    """
    heap: list[tuple[int, bool, int, Entry]] = []
    for entry in entries:
        item = entry.time_ns, entry.kind == "health", entry.seq, entry
        if len(heap) < REORDER_WINDOW:
            heapq.heappush(heap, item)
        else:
            yield heapq.heappushpop(heap, item)[-1]
    yield from (item[-1] for item in sorted(heap))


def rewrite(
    folder: Path,
    keep: Callable[[Entry], bool] | None = None,
    note: dict[str, str] | None = None,
    ledgers: dict[str, dict[str, int]] | None = None,
) -> None:
    """Make the recording one closed file. The old one stays until the new one is complete.

    `ledgers` has what each sender counted, for one whose goodbye was never recorded.
    """
    old = parts(folder)
    with replacing(folder / RECORDING) as draft:
        writer = RecordingWriter(draft, release(folder))
        if note:
            writer.note("thinned", note)
        for entry in read(folder):
            if not entry.role:
                writer.note(entry.kind, json.loads(entry.frame))
            elif keep is None or keep(entry):
                writer.add(*entry)
        for role, sent in (ledgers or {}).items():
            writer.note("bye", {"role": role, "sent": json.dumps(sent)})
        writer.close()
    for path in reversed(old[1:]):
        path.unlink()


def thin(folder: Path, keep_every: int, period_ns: int) -> None:
    """Keep one cycle in so many. Events, commands, changes of power and the run's summary all stay."""
    note = {"keep_every": str(keep_every)}
    with contextlib.suppress(OSError, ValueError):
        if owner(folder / SUMMARY):
            note["summary"] = json.dumps(json.loads((folder / SUMMARY).read_bytes()))
    rewrite(
        folder, lambda one: one.kind not in _THINNED or -(-one.time_ns // period_ns) % keep_every == 0, note
    )
