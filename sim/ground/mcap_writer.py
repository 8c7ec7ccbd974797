"""Writing an indexed, zstd-compressed MCAP file from the mcap package's record types.

The package's own writer builds each message a field at a time, which was a third of a run's work, and
holds its index in memory, which grows for as long as a run lasts. Here a message is one `struct` call, and
the index waits in a temporary file.
"""

import shutil
import struct
import tempfile
import zlib
from array import array
from pathlib import Path

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode

MAGIC = b"\x89MCAP0\r\n"
CHUNK_BYTES = 1 << 20
_MESSAGE = struct.Struct("<BQHIQQ")
_INDEX = struct.Struct("<BQHI")
_MESSAGE_HEAD_BYTES = 22
_MESSAGE_OPCODE = int(Opcode.MESSAGE)


def _bytes(*some: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for record in some:
        record.write(builder)
    return bytes(builder.end())


class McapWriter:
    def __init__(self, path: Path) -> None:
        self._file = path.open("xb")
        self._chunk_index = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._chunk = bytearray()
        self._places: dict[int, array[int]] = {}
        """For each channel, the time and the offset of each of its messages in the chunk."""
        self._schemas: list[records.Schema] = []
        self._channels: list[records.Channel] = []
        self._counts = [0]
        self._metadata_index: list[records.MetadataIndex] = []
        self._chunks, self._span_ns = 0, (2**64 - 1, 0)
        self._file.write(MAGIC + _bytes(records.Header(profile="", library="navsim")))

    def add_channel(self, topic: str, schema_name: str, json_schema: bytes) -> int:
        number = len(self._counts)
        self._schemas.append(
            records.Schema(id=number, name=schema_name, encoding="jsonschema", data=json_schema)
        )
        self._channels.append(
            records.Channel(id=number, topic=topic, message_encoding="msgpack", metadata={}, schema_id=number)
        )
        self._counts.append(0)
        self._places[number] = array("Q")
        self._chunk += _bytes(self._schemas[-1], self._channels[-1])
        return number

    def add_message(
        self, channel: int, sequence: int, log_time_ns: int, publish_time_ns: int, data: bytes
    ) -> None:
        size = _MESSAGE_HEAD_BYTES + len(data)
        self._places[channel].extend((log_time_ns, len(self._chunk)))
        self._chunk += (
            _MESSAGE.pack(_MESSAGE_OPCODE, size, channel, sequence & 0xFFFFFFFF, log_time_ns, publish_time_ns)
            + data
        )
        self._counts[channel] += 1
        if len(self._chunk) > CHUNK_BYTES:
            self.flush()

    def add_metadata(self, name: str, values: dict[str, str]) -> None:
        """It comes after all messages so far."""
        self.flush()
        data = _bytes(records.Metadata(name=name, metadata=values))
        self._metadata_index.append(
            records.MetadataIndex(offset=self._file.tell(), length=len(data), name=name)
        )
        self._file.write(data)
        self._file.flush()

    def flush(self) -> None:
        """Hand all messages so far to the operating system."""
        places = {
            channel: np.array(flat, "<u8").reshape(-1, 2) for channel, flat in self._places.items() if flat
        }
        if not places:
            return
        times_ns = np.concatenate([rows[:, 0] for rows in places.values()])
        first_ns, last_ns, size = int(times_ns.min()), int(times_ns.max()), len(self._chunk)
        packed = self._compressor.compress(self._chunk)
        data = _bytes(records.Chunk("zstd", packed, last_ns, first_ns, zlib.crc32(self._chunk), size))
        offsets, indexes = {}, b""
        for channel, rows in places.items():
            offsets[channel] = self._file.tell() + len(data) + len(indexes)
            indexes += _INDEX.pack(Opcode.MESSAGE_INDEX, 6 + rows.nbytes, channel, rows.nbytes)
            indexes += rows[np.argsort(rows[:, 0], kind="stable")].tobytes()
        index = records.ChunkIndex(
            len(data), self._file.tell(), "zstd", len(packed), last_ns, len(indexes), offsets, first_ns, size
        )
        self._file.write(data + indexes)
        self._file.flush()
        self._chunk_index.write(_bytes(index))
        self._chunk, self._chunks = bytearray(), self._chunks + 1
        self._places = {channel: array("Q") for channel in self._places}
        self._span_ns = min(self._span_ns[0], first_ns), max(self._span_ns[1], last_ns)

    def close(self) -> None:
        self.flush()
        self._file.write(_bytes(records.DataEnd(data_section_crc=0)))
        summary_start = self._file.tell()
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=dict(enumerate(self._counts[1:], 1)),
            chunk_count=self._chunks,
            message_count=sum(self._counts),
            message_end_time=self._span_ns[1],
            message_start_time=min(self._span_ns),
            metadata_count=len(self._metadata_index),
            schema_count=len(self._schemas),
        )
        self._file.write(_bytes(*self._schemas, *self._channels, statistics, *self._metadata_index))
        with self._chunk_index, self._file:
            self._chunk_index.seek(0)
            shutil.copyfileobj(self._chunk_index, self._file)
            self._file.write(_bytes(records.Footer(summary_start, 0, 0)) + MAGIC)
