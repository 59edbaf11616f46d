"""Looking through all of an output."""

import gzip
import json
from contextlib import suppress

import numcodecs
import xarray as xr


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}


def contents_of(folder):
    return {name: path.read_bytes() for name, path in files_in(folder).items()}


def holding(folder, text):
    """Name the files whose name or bytes hold a text, be they gzipped or a chunk of text in a store."""
    names = []
    for name, content in contents_of(folder).items():
        forms = [name.encode(), content]
        with suppress(OSError, EOFError):
            forms.append(gzip.decompress(content))
        with suppress(RuntimeError, ValueError):
            # A checksum of four bytes follows.
            forms.append(bytes(numcodecs.Zstd().decode(content[:-4])))
        if any(text.encode() in form for form in forms):
            names.append(name)
    return sorted(names)


def stores_in(out):
    return {store.relative_to(out).as_posix() for store in [*out.glob("*.zarr"), *out.glob("[!.]*/*.zarr")]}


def assert_same_stores(one, other, names):
    """A result stays current when its cohort changes in what it does not use, and keeps that cohort's key."""
    for name in names:
        groups, other_groups = (xr.open_groups(out / name, engine="zarr") for out in (one, other))
        assert groups.keys() == other_groups.keys(), name
        for path, group in groups.items():
            xr.testing.assert_allclose(group, other_groups[path], rtol=1e-10, atol=1e-12)
            assert _rounded_attrs(group) == _rounded_attrs(other_groups[path]), name


def _rounded_attrs(group):
    text = json.dumps(group.attrs | {"cohort_key": ""})
    return json.loads(text, parse_float=lambda number: round(float(number), 9))
