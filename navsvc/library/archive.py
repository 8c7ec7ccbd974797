"""A static library of one object file, in the `ar` format with its index of symbols."""

from collections.abc import Sequence


def _member(name: str, data: bytes) -> bytes:
    return (
        f"{name:<16}{0:<12}{0:<6}{0:<6}{644:<8}{len(data):<10}`\n".encode() + data + b"\n" * (len(data) % 2)
    )


def archive(object_file: bytes, symbols: Sequence[str]) -> bytes:
    names = b"".join(symbol.encode() + b"\0" for symbol in symbols)
    offset = 8 + len(_member("/", bytes(4 + 4 * len(symbols)) + names))
    index = len(symbols).to_bytes(4) + offset.to_bytes(4) * len(symbols) + names
    return b"!<arch>\n" + _member("/", index) + _member("navsvc.o/", object_file)
