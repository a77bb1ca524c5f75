import pytest

from emulator.errors import InputError
from emulator.text import decode_text, read_text

TEXT = 'latency = "2 µs"\nname = "é"\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(encoding, line_end):
    assert decode_text(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.encode() + "µ".encode("cp1252"), "line 3: the byte 0xb5 is not valid in UTF-8"),
        (TEXT.encode("utf-16")[:-1], "line 2: .* not valid in UTF-16"),
        ("# Узел\nУзел".encode("cp1251"), "line 2: this is in a code page that is not known"),
        (b"PK\x03\x04\x14\0\0\0", "workbook"),
        (b"\x7fELF\x02\0\0\x81", "not a text file"),
        (b"x" * 101, "limit of 100 bytes"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f", limit_bytes=100)


def test_a_missing_file_a_folder_and_an_endless_stream_are_refused(tmp_path):
    for path, message in (tmp_path / "no", "no such file"), (tmp_path, "folder"), ("/dev/zero", "limit"):
        with pytest.raises(InputError, match=message):
            read_text(path, limit_bytes=100)
