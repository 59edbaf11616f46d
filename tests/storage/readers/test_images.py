import nibabel as nib
import nrrd
import numpy as np
import pytest

from neurocohort.storage import InputError
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.readers.images import open_image, open_map
from studies import AFFINE, save

VALUES = np.random.default_rng(0).uniform(0, 1, (14, 15, 16)).astype(np.float32)


def write_nrrd(path):
    lps = np.diag([-1, -1, 1]) @ AFFINE[:3]
    header = {"space": "left-posterior-superior", "space directions": lps[:, :3].T, "space origin": lps[:, 3]}
    nrrd.write(str(path), VALUES, header)


WRITERS = {
    "a.nii": lambda path: save(path, VALUES[..., None]),
    "a.nii.gz": lambda path: nib.save(nib.Nifti2Image(VALUES, AFFINE), path),
    "big.nii": lambda path: nib.save(nib.Nifti1Image(VALUES, AFFINE, nib.Nifti1Header(endianness=">")), path),
    "scaled.nii": lambda path: nib.save(nib.Nifti1Image(VALUES, AFFINE, dtype="int16"), path),
    "a.mgz": lambda path: nib.save(nib.MGHImage(VALUES, AFFINE), path),
    "a.img": lambda path: nib.save(nib.Spm2AnalyzeImage(VALUES, AFFINE), path),
    "a.nrrd": write_nrrd,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_true_values_and_place(tmp_path, name):
    WRITERS[name](tmp_path / name)
    image = open_map(tmp_path / name)
    image.check_length()
    np.testing.assert_allclose(image.read()[..., 0], VALUES, atol=2e-5)
    np.testing.assert_allclose(image.grid.affine, AFFINE, atol=1e-5)
    assert not image.notes


@pytest.mark.parametrize("ending", [".nii", ".nii.gz"])
def test_files_of_one_header_keep_their_own_values_and_notes(tmp_path, ending):
    paths = [tmp_path / f"{number}{ending}" for number in range(2)]
    for number, path in enumerate(paths):
        nib.save(nib.Nifti1Image(VALUES + number, None), path)
    for number, (path, image) in enumerate(zip(paths, list(map(open_map, paths)), strict=True)):
        np.testing.assert_array_equal(image.read()[..., 0], VALUES + number)
        assert (list(image.files), [note.source for note in image.notes]) == ([path], [str(path)])


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_by_name(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=f"{name} is truncated"):
        open_map(path).check_length()


def test_a_compressed_twin_is_found(tmp_path):
    save(tmp_path / "a.nii.gz", VALUES)
    assert open_map(tmp_path / "a.nii").path.name == "a.nii.gz"


def test_the_sform_wins_with_a_warning(tmp_path):
    image = nib.Nifti1Image(VALUES, AFFINE)
    image.set_qform(np.eye(4), code=1, update_affine=False)
    nib.save(image, tmp_path / "a.nii")
    opened = open_map(tmp_path / "a.nii")
    np.testing.assert_array_equal(opened.grid.affine, AFFINE)
    assert "disagree" in opened.notes[0].text


@pytest.mark.parametrize(("kind", "name"), [(nib.Nifti1Image, "a.nii"), (nib.AnalyzeImage, "a.img")])
def test_unknown_sides_are_said_and_can_be_settled(tmp_path, kind, name):
    nib.save(kind(VALUES, None), tmp_path / name)
    unsettled, settled = open_map(tmp_path / name), open_map(tmp_path / name, orientation="neurological")
    assert "which side is left" in unsettled.notes[0].text
    assert not settled.notes
    assert unsettled.grid.affine[0, 0] < 0 < settled.grid.affine[0, 0]


def test_an_absurd_header_is_refused_unread(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((30000,) * 4)
    header["vox_offset"] = 352
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(InputError, match="the limit is 4,294,967,296"):
        open_image(tmp_path / "a.nii")


def test_a_series_is_no_map(tmp_path):
    with pytest.raises(InputError, match="has 2 volumes"):
        open_map(save(tmp_path / "a.nii", np.ones((2, 2, 2, 2))))


def test_other_axis_orders_hold_the_same_voxels_and_a_shift_does_not():
    turned = nib.Nifti1Image(VALUES, AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    grid, other = Grid(VALUES.shape, AFFINE), Grid(turned.shape, turned.affine)
    assert other.holds_same_voxels(grid)
    assert not other.equals(grid)
    np.testing.assert_array_equal(reorder(turned.get_fdata(), other, grid), VALUES)
    assert not Grid(VALUES.shape, AFFINE + np.eye(4, k=3)).holds_same_voxels(grid)


@pytest.mark.parametrize("field", ["v-%03d.raw 8 2 -2 3", "LIST\nv-008.raw\nv-006.raw\nv-004.raw\nv-002.raw"])
def test_nrrd_data_in_several_files(tmp_path, field):
    values = np.arange(96, dtype=">i2").reshape(2, 3, 4, 4)
    for volume, number in enumerate((8, 6, 4, 2)):
        (tmp_path / f"v-{number:03}.raw").write_bytes(values[..., volume].tobytes("F"))
    header = "type: short\ndimension: 4\nsizes: 2 3 4 4\nendian: big\nencoding: raw\nspace: RAS\n"
    header += "space directions: (1,0,0) (0,1,0) (0,0,1) none\n"
    (tmp_path / "dwi.nhdr").write_text(f"NRRD0005\n{header}data file: {field}\n")
    np.testing.assert_array_equal((image := open_image(tmp_path / "dwi.nhdr")).read(), values)
    assert len(image.files) == 5
    (tmp_path / "v-004.raw").unlink()
    with pytest.raises(InputError, match=r"v-004\.raw, which does not exist"):
        image.check_length()
