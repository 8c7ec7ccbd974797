import gzip

import pytest

from protocols import text
from protocols.errors import InputError


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, pack):
    (tmp_path / "a").write_bytes(pack("Zürich\xa0€ 1\r\nsecond\rthird\n".encode(encoding)))
    assert text.read_text(tmp_path / "a") == "Zürich € 1\nsecond\nthird\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b" \r\n", "empty"),
        (gzip.compress(b""), "empty"),
        (gzip.compress(b"orbit" * 99)[:-9], "damaged gzip"),
        (b"PK\x03\x04sheet", "save the sheet as CSV"),
    ],
    ids=["nothing", "spaces", "packed nothing", "cut gzip", "spreadsheet"],
)
def test_unusable_content_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        text.read_text(tmp_path / "a")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        text.read_bytes(tmp_path / "a")
    with pytest.raises(InputError, match="is a folder"):
        text.read_bytes(tmp_path)


def test_the_size_limit_is_on_the_unpacked_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    (tmp_path / "a").write_bytes(gzip.compress(bytes(2**20 + 1)))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        text.read_bytes(tmp_path / "a")
