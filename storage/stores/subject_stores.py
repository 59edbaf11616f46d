"""A subject's store. Its root holds the first input's grid; an input on another grid is a child group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.storage.grids import Grid
from neurocohort.storage.places import Place, read_file
from neurocohort.storage.stores.atomic import reading, staged
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.datasets import save_like_earlier, write_dataset
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.shards import read_whole
from neurocohort.storage.stores.store_files import METADATA


def save_subject(inputs: Mapping[str, xr.Dataset], target: Place, staging: Place, attrs: Mapping[str, Any]) -> None:
    """Store each input's dataset.

    ``attrs["maps"]`` gets each scalar map's group, affine, digest, level and contrast, and any link from the
    anatomical scan; for labels, their sides and brain.
    """
    groups: dict[str | None, xr.Dataset] = {}
    maps = {}
    for name, dataset in inputs.items():
        link, dataset = dataset.attrs.get("link"), dataset.copy()
        dataset.attrs.pop("link", None)
        group = None if not groups or _grid(groups[None]).equals(_grid(dataset)) else name
        groups[group] = groups[group].assign(dataset.data_vars) if group in groups else dataset
        affine = dataset.attrs["affine"]
        for measure, values in dataset.data_vars.items():
            if values.dims == ("x", "y", "z") and values.dtype.kind == "f":
                maps[measure] = {
                    "group": group,
                    "affine": affine,
                    "digest": key_of(values.values, affine, *([link] if link else [])),
                    **_level(values.values),
                } | ({"link": link} if link else {})
            elif "sides" in values.attrs:
                digest = key_of(values.values, affine, values.attrs)
                maps[measure] = {"group": group, "affine": affine, "digest": digest, **values.attrs}
    groups[None] = groups[None].assign_attrs({**attrs, "maps": maps})
    if len(groups) == 1:
        save_like_earlier(groups[None], target, staging, kind="subject")
        return
    with staged(target, staging) as draft:
        for group, dataset in groups.items():
            write_dataset(dataset, draft, kind="subject", group=group)


def read_map(store: Place, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """Give a scalar map and its affine."""
    entry = read_attrs(store)["maps"][measure]
    return read_array(store, f"{entry['group']}/{measure}" if entry["group"] else measure), np.array(entry["affine"])


def read_volume(store: Place, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give an array on a store's own grid, and its affine."""
    return read_array(store, name), np.array(read_attrs(store)["affine"])


def has_array(store: Place, name: str) -> bool:
    return read_file(store / name / METADATA) is not None


def read_array(store: Place, name: str) -> np.ndarray:
    with reading(store):
        return read_whole(store, name)


def _level(values: np.ndarray) -> dict[str, float]:
    """Give the size of a map's larger values, which tells its units, and how far below that its smaller ones lie."""
    sizes = np.abs(values).ravel()
    if not (has := (sizes > 0) & (sizes < np.inf)).all():
        sizes = sizes[has]
    # Sorting is several times as fast as the partitions that a quantile would make.
    sizes = np.sort(sizes[:: 1 + sizes.size // 50_000])
    low, high = sizes[[round(q * (sizes.size - 1)) for q in (0.05, 0.95)]].tolist() if sizes.size else (0.0, 0.0)
    return {"level": high, "contrast": 1 - low / high if high else 0.0}


def _grid(dataset: xr.Dataset) -> Grid:
    return Grid(tuple(dataset.sizes[axis] for axis in "xyz"), np.array(dataset.attrs["affine"]))
