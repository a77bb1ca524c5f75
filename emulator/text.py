"""Reading the text files that people hand us, however their editor or spreadsheet saved them."""

from __future__ import annotations

import codecs
import os
import re

from emulator.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# With no mark, the zero bytes of the first ASCII characters give a wide encoding away.
# A key says which of the first four bytes are zero.
_WIDE_ENCODINGS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_WESTERN = "cp1252"
_ZIP_SIGNATURE = b"PK\x03\x04"  # as of an .xlsx or .ods workbook
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # as of an .xls workbook
_SAVE_AS_UTF8 = "Save it as plain text in UTF-8."


def read_text(path: str | os.PathLike[str], *, limit_bytes: int) -> str:
    """The file's text, with no byte-order mark and with "\\n" for every line end.

    UTF-8, UTF-16 and UTF-32 are recognised, and anything else is taken for Windows-1252. Pipes work too.
    """
    name = os.fspath(path)
    try:
        with open(name, "rb") as file:
            too_long = os.fstat(file.fileno()).st_size > limit_bytes
            data = b"" if too_long else file.read(limit_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read: {cause}. Check the path and its permissions.") from None
    if too_long or len(data) > limit_bytes:
        raise InputError(
            f"{name}: the file is larger than the limit of {limit_bytes:,} bytes. "
            "Check that it is the one you meant."
        )
    return decode_text(data, name)


def decode_text(data: bytes, name: str) -> str:
    """As `read_text`, for bytes already read. `name` stands for the file in messages."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data and encoding == _WESTERN:
            raise _not_text(data, name) from None
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{name}, line {line}: the byte 0x{data[error.start]:02x} is not valid in "
            f"{encoding.upper()}, which the rest of the file seems to be in. {_SAVE_AS_UTF8}"
        ) from None
    if "\0" in text:
        raise _not_text(data, name)
    # A Ctrl-Z at the end is what DOS tools leave; "\r\r\n" comes of translating line ends twice.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if encoding == _WESTERN:
        _check_western(text, name)
    return text


def _check_western(text: str, name: str) -> None:
    """Refuse text for which Windows-1252 was probably the wrong guess.

    Western words hold no run of four letters beyond ASCII. Comments are let through, since a wrong guess
    does no harm there.
    """
    for number, line in enumerate(text.split("\n"), 1):
        if line.isascii():
            continue
        before_comment = line.partition("#")[0]
        if re.search(r"[^\0-\x7f]{4}", before_comment):
            raise InputError(
                f"{name}, line {number}: this is in a code page that is not known. {_SAVE_AS_UTF8}"
            )


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in data[:4])
    if zeros in _WIDE_ENCODINGS:
        return _WIDE_ENCODINGS[zeros]
    if data.isascii():
        return "utf-8"
    # One well-formed sequence beyond ASCII means UTF-8: a stray byte elsewhere is then damage.
    well_formed = data.decode("utf-8", "ignore")
    return _WESTERN if well_formed.isascii() else "utf-8"


def _not_text(data: bytes, name: str) -> InputError:
    if data.startswith((_ZIP_SIGNATURE, _OLD_OFFICE_SIGNATURE)):
        return InputError(f"{name}: this is a workbook or an archive, not text. {_SAVE_AS_UTF8}")
    return InputError(f"{name}: this is not a text file. {_SAVE_AS_UTF8}")
