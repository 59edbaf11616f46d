"""Keys that stand for the inputs and settings of a stage, so that a rerun can tell what changed."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np


def key_of(*parts: object) -> str:
    """Digest arrays and what JSON can hold."""
    text = json.dumps(parts, sort_keys=True, default=_array_key)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def fingerprint_of(values: np.ndarray) -> str:
    """Stand for a scan's values, whatever file or type they came in."""
    return key_of(np.nan_to_num(values.astype(np.float32), copy=False))


def file_marks(files: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Stand for files by name, size and time of change, as reading thousands of scans would take hours."""
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _array_key(value: object) -> object:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return array.astype(str).tolist()
    return [array.shape, array.dtype.str, hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()]


def versioned(key: str, *versions: int) -> str:
    """Add the versions of the methods behind a store. The first ones add nothing, as release 0.1 had none."""
    return key_of(key, versions) if set(versions) - {1} else key
