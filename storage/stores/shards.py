"""Reading and writing our Zarr arrays in a folder by hand, as zarr takes several times as long over a small chunk.

An array in an object store, or with another layout, goes through zarr.
"""

import json
import math
import os
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc
from numcodecs.checksum32 import CRC32C

from neurocohort.storage.places import Place, open_fresh, read_file, write_file
from neurocohort.storage.stores.atomic import for_reading, for_writing
from neurocohort.storage.stores.store_files import METADATA

_CHECKSUM, _CHECKSUM_BYTES = CRC32C(location="end"), 4
_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")


def read_whole(store: Place, name: str) -> np.ndarray:
    if files := Files.of(store, name):
        return files.read_whole()
    array = _through_zarr(store, name)
    # Some versions of xarray store booleans as bytes, and say so here.
    return np.asarray(array[...], bool if array.attrs.get("dtype") == "bool" else None)


def read_part(store: Place, name: str, rows: np.ndarray | slice, along: slice = slice(None)) -> np.ndarray:
    """Give some rows, and a slice of the second axis, of an array whose later axes are not cut into chunks."""
    if files := Files.of(store, name):
        return files.read_part(np.arange(files.shape[0])[rows], along)
    if isinstance(rows, np.ndarray) and (np.diff(rows) == 1).all():
        rows = slice(rows[0], rows[-1] + 1)
    return np.asarray(_through_zarr(store, name).oindex[rows, along])


def write_part(store: Place, name: str, first: int, values: np.ndarray) -> None:
    """Write rows that fill whole files, of such an array."""
    if files := Files.of(store, name):
        files.write(first, values)
    else:
        array = zarr.open_array(for_writing(store), path=name, mode="r+", zarr_format=3)
        array.with_config({"write_empty_chunks": True})[first : first + len(values)] = values


def _through_zarr(store: Place, name: str) -> zarr.Array:
    return zarr.open_array(for_reading(store), path=name, mode="r", zarr_format=3)


class Files:
    """Of an array whose files, shards or single chunks, lie along its first axis."""

    def __init__(self, folder: Place, metadata: dict[str, Any]) -> None:
        self._folder, self.shape, self._fill = folder, tuple(metadata["shape"]), metadata["fill_value"]
        self._file = self._chunk = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        codecs = {each["name"]: each.get("configuration") for each in metadata["codecs"]}
        self._is_sharded = "sharding_indexed" in codecs
        if self._is_sharded:
            self._chunk = tuple(codecs["sharding_indexed"]["chunk_shape"])
            codecs = {each["name"]: each.get("configuration") for each in codecs["sharding_indexed"]["codecs"]}
        self._counts = [file // chunk for file, chunk in zip(self._file, self._chunk, strict=True)]
        self._blosc = (how := codecs.get("blosc")) and Blosc(
            how["cname"], how["clevel"], _SHUFFLES.index(how["shuffle"]), how["blocksize"]
        )
        self._separator = metadata["chunk_key_encoding"]["configuration"]["separator"]
        self._type = metadata["data_type"]
        self.is_known = (
            self._type in ("float32", "float64")
            and codecs.keys() - {"blosc"} == {"bytes", "crc32c"}
            and len(self.shape) > 0
            and all(file >= size for file, size in zip(self._file[1:], self.shape[1:], strict=True))
        )

    @classmethod
    def of(cls, store: Place, name: str) -> "Files | None":
        if isinstance(store, Path) and (text := read_file(store / name / METADATA)):
            return files if (files := cls(store / name, json.loads(text))).is_known else None
        return None

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(self._type).newbyteorder("<")

    def read_part(self, rows: np.ndarray, along: slice) -> np.ndarray:
        (start, stop, _), width = along.indices(self.shape[1]), self._chunk[1]
        numbers = range(start // width, -(-stop // width))
        values, (file, within) = (
            np.empty((len(rows), stop - start, *self.shape[2:]), self._dtype),
            divmod(rows, self._file[0]),
        )
        breaks = np.flatnonzero((np.diff(rows) != 1) | (np.diff(file) != 0)) + 1
        for top, bottom in pairwise([0, *breaks.tolist(), len(rows)]):
            own = slice(within[top], within[top] + bottom - top)
            for number, chunk in zip(numbers, self._chunks(file[top], numbers), strict=True):
                first, last = max(start, number * width), min(stop, (number + 1) * width)
                values[top:bottom, first - start : last - start] = chunk[
                    own, first - number * width : last - number * width
                ]
        return values

    def read_whole(self) -> np.ndarray:
        values = np.empty(self.shape, self._dtype)
        for file, first in enumerate(range(0, len(values), self._file[0])):
            parts = self._parts(values[first : first + self._file[0]])
            for part, chunk in zip(parts, self._chunks(file, range(len(parts))), strict=True):
                part[...] = chunk[tuple(map(slice, part.shape))]
        return values

    def write(self, first: int, values: np.ndarray) -> None:
        for top in range(0, len(values), self._file[0]):
            contents = [self._encoded(part) for part in self._parts(values[top : top + self._file[0]])]
            if self._is_sharded:
                index, lengths = np.full((math.prod(self._counts), 2), 2**64 - 1, "<u8"), list(map(len, contents))
                index[: len(contents)] = np.column_stack([np.cumsum(lengths) - lengths, lengths])
                contents.append(_CHECKSUM.encode(index.tobytes()))
            write_file(self._path((first + top) // self._file[0]), b"".join(contents))

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut a file's rows as its chunks do. The last file may reach beyond the array, and has no chunks there."""
        counts = [math.ceil(len(rows) / self._chunk[0]), *self._counts[1:]]
        return [
            rows[tuple(slice(n * size, (n + 1) * size) for n, size in zip(place, self._chunk, strict=True))]
            for place in np.ndindex(*counts)
        ]

    def _encoded(self, part: np.ndarray) -> Any:
        if part.shape != self._chunk:
            padding = [(0, whole - own) for whole, own in zip(self._chunk, part.shape, strict=True)]
            part = np.pad(part, padding, constant_values=float(self._fill))
        chunk = np.ascontiguousarray(part, self._dtype)
        return _CHECKSUM.encode(self._blosc.encode(chunk) if self._blosc else chunk)

    def _path(self, file: int) -> Place:
        return self._folder / self._separator.join(["c", str(file), *"0" * (len(self.shape) - 1)])

    def _chunks(self, number: int, chunks: Sequence[int]) -> Iterator[np.ndarray]:
        path = self._path(number)
        assert isinstance(path, Path)
        key = f"{self._folder.name}/{path.name}"
        try:
            file = open_fresh(path)
        except FileNotFoundError:
            raise ValueError(f"chunks are missing, such as {key}") from None
        with file:
            # A shard ends with each chunk's offset and length.
            end = file.seek(0, os.SEEK_END) - self._is_sharded * (16 * math.prod(self._counts) + _CHECKSUM_BYTES)
            if end <= 0:
                raise ValueError(f"chunks are missing in {key}, which is cut short")
            file.seek(end)
            index = np.frombuffer(_CHECKSUM.decode(file.read()), "<u8").reshape(-1, 2) if self._is_sharded else None
            for offset, length in [(0, end)] if index is None else index[chunks].tolist():
                if offset + length > end:
                    raise ValueError(f"chunks are missing in {key}")
                file.seek(offset)
                content = _CHECKSUM.decode(file.read(length))
                yield np.frombuffer(self._blosc.decode(content) if self._blosc else content, self._dtype).reshape(
                    self._chunk
                )
