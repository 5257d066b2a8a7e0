"""The bytes of a file, whatever it is packed in. Its first bytes tell the packing, not its name."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from mmkernel.errors import InputError
from mmkernel.io.paths import PathLike

MAX_ARCHIVE_BYTES = 2**30
"""Of a zip or tar archive, which is held in memory."""
_BUFFER_BYTES, _PIECE_BYTES = 2**16, 2**24
_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp")  # a KMZ holds its icons
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def _open_zstd(packed: Any) -> Any:
    import pyarrow as pa  # a tenth of a second that other files need not pay

    return pa.CompressedInputStream(packed, "zstd")


_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # "BZh" alone may begin a text, so a block must follow
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


@contextmanager
def open_bytes(path: PathLike) -> Iterator[io.BufferedReader]:
    """Stream a file, or the one inside gzip, bzip2, xz, zstd, zip or tar. A workbook stays whole."""
    try:
        with ExitStack() as stack:

            def buffered(stream: Any) -> io.BufferedReader:
                return stack.enter_context(io.BufferedReader(stream, _BUFFER_BYTES))

            file = buffered(Path(path).open("rb", buffering=0))  # noqa: SIM115
            start = file.peek()
            if start.startswith((b"7z\xbc\xaf", b"Rar!\x1a")):
                raise InputError(f"{path} is compressed with 7-Zip or RAR; unpack it first")
            if opener := next((how for mark, how in _COMPRESSIONS.items() if re.match(mark, start)), None):
                file = buffered(opener(file))
                start = file.peek()
            if start.startswith(b"PK\x03\x04"):
                file = buffered(_zip_member(io.BytesIO(_at_most(file, MAX_ARCHIVE_BYTES, path)), path))
            elif start[257:262] == b"ustar" and b"\0" in start[:257]:
                archive = io.BytesIO(_at_most(file, MAX_ARCHIVE_BYTES, path))
                tar = stack.enter_context(tarfile.open(fileobj=archive, mode="r:"))
                file = buffered(tar.extractfile(_only([one.name for one in tar if one.isfile()], path)))
            yield file
    except (OSError, *_DAMAGE) as error:
        if cause := getattr(error, "strerror", None):  # the decompressors' own errors have none
            raise InputError(f"cannot read {path}: {cause}") from error
        raise cut_short(path) from error


def read_unpacked(path: PathLike, limit: int) -> bytes:
    """All that :func:`open_bytes` gives, up to ``limit`` bytes: a small file can unpack to any size."""
    with open_bytes(path) as file:
        return _at_most(file, limit, path)


def read_bytes(path: PathLike, limit: int, what: str) -> bytes:
    """A small file's content. One over ``limit`` bytes is refused, unread, as too large for ``what``."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if len(content) > limit:
        raise InputError(f"{path} is over {limit / 2**20:.0f} MiB, too large for {what}")
    return content


def cut_short(path: PathLike) -> InputError:
    """The error for a file that ends too soon."""
    return InputError(f"{path} is incomplete: it is damaged or was cut short; export or copy it again")


def too_large(path: PathLike, size: int, limit: int) -> InputError:
    """The error for a file that has passed ``limit`` bytes."""
    return InputError(f"{path} holds {size:,} bytes or more and the limit is {limit:,}; split or trim it")


def _at_most(file: io.BufferedReader, limit: int, path: PathLike) -> bytes:
    """A plain file is read in one piece, which joining does not copy."""
    pieces, size, step = [], 0, min(max(Path(path).stat().st_size, _PIECE_BYTES), limit + 1)
    while piece := file.read(step):
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise too_large(path, size, limit)
    return b"".join(pieces)


def _zip_member(content: io.BytesIO, path: PathLike) -> Any:
    archive = zipfile.ZipFile(content)
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    if "[Content_Types].xml" in files:
        content.seek(0)
        return content
    documents = [name for name in files if not name.lower().endswith(_PICTURES)]
    try:
        return archive.open(_only(documents or files, path))
    except RuntimeError as error:
        raise InputError(f"{path} needs a password or an unusual method; unpack it first") from error


def _only(members: list[str], path: PathLike) -> str:
    files = [member for member in members if not PurePosixPath(member).name.startswith(".")]
    if len(files) != 1:
        some = f", such as {files[0]!r}" if files else ""
        raise InputError(f"{path} holds {len(files)} files{some}; unpack it and pass those that you need")
    return files[0]


def file_digest(path: Path, what: str = "") -> str:
    """The SHA-256 of a file as it lies on disk. An error puts ``what`` before the path."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {what}{path}: {error.strerror}") from error
