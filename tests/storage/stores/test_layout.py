"""How stores lie in files: few of them, and read as zarr reads them."""

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from neurocohort.storage import InputError
from neurocohort.storage.places import files_below
from neurocohort.storage.stores import cohort_rows, datasets
from neurocohort.storage.stores.attributes import provenance
from neurocohort.storage.stores.cohort_rows import create_rows, read_rows, write_row
from neurocohort.storage.stores.datasets import load_store, save_dataset, write_dataset
from neurocohort.storage.stores.layout import layout_of, most_inodes
from neurocohort.storage.stores.matrices import create_matrix, read_columns, write_rows
from neurocohort.storage.stores.subject_stores import read_array

VALUES = np.random.default_rng(0).normal(size=(5, 11, 4, 3)).astype("f4")
SLICES = st.tuples(st.integers(0, 10), st.integers(1, 12)).map(lambda each: slice(each[0], sum(each)))


def cohort_in(store):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cohort_rows, "_SLAB_VOXELS", 36)
        create_rows(store, "fa", subjects=5, shape=VALUES.shape[1:])
    for row, values in enumerate(VALUES):
        write_row(store, "fa", row, values)
    return store


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    create_matrix(matrix := tmp_path_factory.mktemp("matrix"), (5, 11), (2, 3), "f4")
    for first in (0, 2, 4):
        write_rows(matrix, first, VALUES[first : first + 2, :, 0, 0])
    return cohort_in(tmp_path_factory.mktemp("cohort")), matrix


@given(st.lists(st.integers(0, 4), min_size=1, unique=True).map(sorted), SLICES)
def test_shards_are_read_as_zarr_reads_them(stores, rows, along):
    cohort, matrix = (zarr.open_group(each, mode="r") for each in stores)
    assert (cohort["fa"].chunks[1], cohort["fa"].shards[1], len(list(stores[0].rglob("c*")))) == (3, 12, 5)
    np.testing.assert_array_equal(cohort["fa"], VALUES)
    np.testing.assert_array_equal(read_rows(stores[0], "fa", np.array(rows), along), cohort["fa"].oindex[rows, along])
    np.testing.assert_array_equal(read_columns(stores[1], along), matrix["values"][:, along])
    some = slice(rows[0], rows[-1] + 1)
    np.testing.assert_array_equal(read_columns(stores[1], along, some), VALUES[some, along, 0, 0])


@given(st.lists(st.integers(1, 9), min_size=4, max_size=4), st.sampled_from([20, 100, 700]))
def test_a_whole_array_is_read_as_xarray_reads_it(tmp_path_factory, shape, chunk):
    values, store = np.random.default_rng(0).random(shape, "f4"), tmp_path_factory.mktemp("whole")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("neurocohort.storage.stores.layout._CHUNK_VALUES", chunk)
        write_dataset(xr.Dataset({"a": (list("wxyz"), values)}), store, kind=None)
    np.testing.assert_array_equal(read_array(store, "a"), values)
    np.testing.assert_array_equal(xr.open_zarr(store, consolidated=False, chunks=None)["a"], values)


@pytest.mark.parametrize("chunk", [36, 1000])
def test_later_stores_of_a_form_are_written_as_xarray_writes_them(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr("neurocohort.storage.stores.layout._CHUNK_VALUES", chunk)
    monkeypatch.setattr(datasets, "_LAST_FORM", {})
    first, second = (
        xr.Dataset(
            {"fa": (("x", "y", "z"), VALUES[number]), "own": (("x", "y", "z"), VALUES[4] * number)},
            attrs=provenance(key=str(number), settings={}, seed=0) | {"affine": np.eye(4).tolist(), "name": "é"},
        )
        for number in (1, 2)
    )
    save_dataset(second, tmp_path / "plain", tmp_path / "staging", kind="subject")
    datasets.save_like_earlier(first, tmp_path / "first", tmp_path / "staging", kind="subject")
    monkeypatch.delattr(datasets, "write_dataset")
    datasets.save_like_earlier(second, tmp_path / "quick", tmp_path / "staging", kind="subject")
    xr.testing.assert_identical(*(xr.open_zarr(tmp_path / name, chunks=None) for name in ("quick", "plain")))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "quick", chunks=None, consolidated=False), second)
    assert sorted(files_below(tmp_path / "quick")) == sorted(files_below(tmp_path / "plain"))


def flipped(place):
    return lambda raw: raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda raw: b"", lambda raw: raw[:-9], lambda raw: raw[90:], flipped(30), flipped(-30)]
)
def test_a_damaged_shard_is_named_by_either_reader(tmp_path, monkeypatch, damage):
    monkeypatch.setattr("neurocohort.storage.stores.layout._CHUNK_VALUES", 36)
    attrs = provenance(key="k", settings={}, seed=0) | {"affine": np.eye(4).tolist()}
    dataset = xr.Dataset({"template": (("x", "y", "z"), VALUES[0])}, attrs=attrs)
    save_dataset(dataset, tmp_path / "t.zarr", tmp_path, kind="template")
    xr.testing.assert_equal(load_store(tmp_path / "t.zarr"), dataset)
    for file in (cohort_in(tmp_path / "c.zarr") / "fa/c.2.0.0.0", tmp_path / "t.zarr/template/c.0.0.0"):
        file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(InputError, match=r"c\.zarr is damaged"):
        read_rows(tmp_path / "c.zarr", "fa", np.arange(5))
    with pytest.raises(InputError, match=r"t\.zarr is damaged"):
        load_store(tmp_path / "t.zarr")
    with pytest.raises(InputError, match=r"t\.zarr is damaged"):
        read_array(tmp_path / "t.zarr", "template")


@given(st.lists(st.integers(1, 400), min_size=1, max_size=4))
def test_no_array_takes_more_inodes_than_check_expects(shape):
    chunks, shards = layout_of(tuple(shape))
    assert not np.any(np.mod(shards or chunks, chunks))
    assert 2 + np.prod(np.ceil(np.divide(shape, shards or chunks))) <= most_inodes(np.prod(shape)) <= 14
