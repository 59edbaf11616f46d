"""Text files, in whichever encoding and line ending they were saved, and perhaps gzipped."""

import gzip
import io
import math
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

from neurocohort.storage.errors import InputError, Note

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def read_bytes(path: Path, *, limit: int) -> bytes:
    """Read a whole file, which may be gzipped, of at most ``limit`` bytes."""
    try:
        with path.open("rb") as file:
            if (size := path.stat().st_size) > limit:
                raise InputError(f"{path} has {size:,} bytes; the limit for this kind of file is {limit:,}.")
            content = (gzip.GzipFile(fileobj=file) if file.peek().startswith(b"\x1f\x8b") else file).read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"{path} unpacks to more than the limit of {limit:,} bytes.")
    return content


def read_text(path: Path, notes: list[Note], *, limit: int) -> str:
    """Decode a file, with every line ending as a newline. A guessed code page is added to ``notes``."""
    content = read_bytes(path, limit=limit)
    readings = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # The library ranks by likeness to prose, and would take the 89° of valid UTF-8 for cp1252.
    reading = min(readings, key=lambda each: each.encoding == "cp1252", default=None)
    if reading is None or "\0" in (text := str(reading)):
        raise InputError(f"{path} is not a text file, or has NULs as UTF-16 without a BOM does. Save it as UTF-8.")
    if reading.encoding == "cp1252":
        doubt = "not UTF-8, so read as Windows-1252. If letters look wrong, save it as UTF-8."
        notes.append(Note(str(path), doubt, "encoding"))
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True).rstrip("\x1a")
