import numpy as np
import pytest
import xarray as xr
import zarr

from neurocohort.storage import InputError, open_cohort
from neurocohort.storage.stores.atomic import staged
from neurocohort.storage.stores.attributes import provenance
from neurocohort.storage.stores.datasets import open_store, save_dataset
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.subject_stores import read_array, read_map, save_subject

ATTRS = provenance(key="k", settings={}, seed=0)


def image(name, value, size=2):
    return xr.Dataset({name: (("x", "y", "z"), np.full((size, 2, 2), value))}, attrs={"affine": np.eye(4).tolist()})


def test_a_failed_write_leaves_the_old_store(tmp_path):
    target = tmp_path / "template.zarr"
    save_dataset(image("template", 1.0).assign_attrs(ATTRS), target, tmp_path / "staging", kind="template")
    with pytest.raises(ZeroDivisionError), staged(target, tmp_path / "staging") as draft:
        draft.mkdir()
        raise ZeroDivisionError
    assert (open_store(target)["template"] == 1).all()
    assert not list((tmp_path / "staging").iterdir())


def test_the_registry_refuses_other_names_and_dimensions(tmp_path):
    for dataset, message in (
        (image("other", 1.0), "not a registered"),
        (image("template", 1.0).isel(z=0), "dimensions"),
    ):
        with pytest.raises(ValueError, match=message):
            save_dataset(dataset, tmp_path / "t.zarr", tmp_path, kind="template")


def test_a_newer_format_is_refused(tmp_path):
    save_dataset(xr.Dataset(attrs=ATTRS | {"format_version": 99}), tmp_path / "cohort.zarr", tmp_path, kind="cohort")
    with pytest.raises(InputError, match="Upgrade neurocohort"):
        open_cohort(tmp_path)


def test_a_subjects_maps_may_lie_on_different_grids(tmp_path):
    inputs = {"a": image("a", 1.0), "b": image("b", 2.0, size=3), "c": image("c", 3.0)}
    save_subject(inputs, tmp_path / "s.zarr", tmp_path, ATTRS)
    assert set(xr.open_zarr(tmp_path / "s.zarr")) == {"a", "c"}
    np.testing.assert_array_equal(read_map(tmp_path / "s.zarr", "b")[0], inputs["b"]["b"])
    (tmp_path / "s.zarr/a/c.0.0.0").unlink()
    with pytest.raises(InputError, match="damaged"):
        read_map(tmp_path / "s.zarr", "a")


def test_a_mask_that_an_earlier_xarray_stored_as_bytes_is_read_as_booleans(tmp_path):
    zarr.create_array(tmp_path, name="mask", data=np.array([0, 1], "i1"), attributes={"dtype": "bool"})
    assert (~read_array(tmp_path, "mask")).tolist() == [True, False]


def test_any_id_names_one_store_of_its_own(tmp_path):
    ids = ["../a", "..%2Fa", "..", "<b>", "=1", "a/b", "a\\b", "x" * 400, "x" * 401]
    stores = {Output(tmp_path).subject(name) for name in ids}
    assert len(stores) == len(ids)
    assert all(store.resolve().parent == tmp_path / "subjects" and len(store.name) < 255 for store in stores)
