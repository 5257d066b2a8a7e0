"""The text of a file, whatever its encoding."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from typing import TextIO

from mmkernel.errors import InputError
from mmkernel.io.opening import open_bytes
from mmkernel.io.paths import PathLike

PIECE = 2**16
"""The characters that are read at a time."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")


@contextlib.contextmanager
def open_text(path: PathLike, errors: str = "backslashreplace") -> Iterator[TextIO]:
    """Stream a Unicode file that may be packed. By default, bytes that are not valid become escapes."""
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, _wide_encoding(file.peek()[:_SAMPLE_BYTES]) or "utf-8-sig", errors)


def first_text(path: PathLike) -> str:
    """The start of a file, from its first visible character on."""
    with open_text(path) as file:
        return file.read(PIECE).lstrip()


def as_utf8(data: bytes, name: str, encoding: str | None, notices: list[str]) -> bytes:
    """Text in UTF-8 with no byte-order mark. ``encoding`` is the code page of a file that is not Unicode."""
    return _recoded(data, name, encoding, notices).removeprefix(codecs.BOM_UTF8)


def _recoded(data: bytes, name: str, encoding: str | None, notices: list[str]) -> bytes:
    codec = _wide_encoding(data[:_SAMPLE_BYTES])
    if not codec:
        with contextlib.suppress(UnicodeError):
            if not data.isascii():
                data.decode()
            return data
    codec = codec or encoding or _declared_code_page(data)
    try:
        return data.decode(codec or "utf-8").encode()
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = data.count(b"\n", 0, start) + 1
        if codec:
            raise InputError(f"{name}, line {line}: not valid {codec}; check --encoding") from error
    notices.append(
        f"{name} is not UTF-8 (line {line}), so such bytes were read in the code page cp1252; "
        "if names look wrong, pass --encoding, such as cp1251, gbk, cp932 or cp949."
    )
    return re.sub("[\udc80-\udcff]", _western_letter, data.decode(errors="surrogateescape")).encode()


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by zeros in every second byte."""
    if marked := next((codec for mark, codec in _MARKS if start.startswith(mark)), None):
        return marked
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _declared_code_page(data: bytes) -> str | None:
    with contextlib.suppress(LookupError, UnicodeError):
        if (stated := _DECLARED.match(data)) and "<".encode(codec := stated[1].decode()) == b"<":
            return None if codecs.lookup(codec).name in ("utf-8", "ascii") else codec
    return None


def _western_letter(escaped: re.Match[str]) -> str:
    byte = escaped[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")


def printable(text: str) -> str:
    """Text from a user's file without its control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
