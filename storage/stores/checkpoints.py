"""What a batch of splits or permutations gave, kept so that a later run need not repeat it."""

import io
import zipfile
from typing import TypeAlias

import numpy as np

from neurocohort.storage.places import Place, read_file, write_file

Batch: TypeAlias = np.ndarray | tuple[np.ndarray, ...]


def save_batch(path: Place, batch: Batch) -> None:
    content = io.BytesIO()
    if isinstance(batch, tuple):
        np.savez(content, *batch, allow_pickle=False)
    else:
        np.savez(content, alone=batch, allow_pickle=False)
    write_file(path, content.getvalue())


def load_batch(path: Place) -> Batch | None:
    """Give None for a batch that is absent or fails its checksum, and so has to be computed."""
    try:
        with np.load(io.BytesIO(read_file(path) or b""), allow_pickle=False) as arrays:
            if arrays.zip.testzip():
                return None
            return arrays["alone"] if "alone" in arrays else tuple(arrays[f"arr_{n}"] for n in range(len(arrays)))
    except (ValueError, EOFError, KeyError, OSError, RuntimeError, zipfile.BadZipFile):
        return None
