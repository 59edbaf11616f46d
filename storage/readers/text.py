"""Text files, in whichever encoding and line ending they were saved, and perhaps gzipped."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from neurocohort.storage.errors import InputError, Note

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, *, limit: int) -> bytes:
    """Read a whole file of at most ``limit`` bytes."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            if size > limit:
                raise InputError(f"{path} has {size:,} bytes; the limit for this kind of file is {limit:,}.")
            return file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path, notes: list[Note], *, limit: int) -> str:
    """Decode a file, with every line ending as a newline. A guessed code page is added to ``notes``."""
    raw = read_bytes(path, limit=limit)
    if raw.startswith(b"\x1f\x8b"):
        raw = _unpacked(path, raw, limit)
    marked = _marked_encoding(raw)
    try:
        text = raw.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path} begins as {marked} but does not go on so. Save it as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
        notes.append(
            Note(str(path), "not UTF-8, so read as Windows-1252. If letters look wrong, save it as UTF-8.", "encoding")
        )
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unpacked(path: Path, packed: bytes, limit: int) -> bytes:
    content = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            while content.tell() <= limit and content.write(file.read(2**20)):
                pass
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    if content.tell() > limit:
        raise InputError(f"{path} unpacks to more than the limit of {limit:,} bytes.")
    return content.getvalue()


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte beside each Latin letter.
    head = raw[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) // 4 and not head[1 - offset :: 2].count(0):
            return encoding
    return None
