"""Atlases against their names, images that are no atlas or no volume, and formats that are not read."""

import gzip

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from neurocohort import pipeline
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline.spatial.atlas_checks import reject_graded_map
from neurocohort.storage import InputError
from neurocohort.storage.readers.atlases import read_names
from neurocohort.storage.readers.images import open_image
from studies import SHAPE, map_study, save

NUCLEI = [f"{side}-{part}" for side in ("Left", "Right") for part in ("Thalamus", "Caudate", "Putamen", "Pallidum")]
NAMES = dict(enumerate(NUCLEI, 1))
OCTANTS = 1 + np.tensordot([4, 2, 1], 2 * np.indices(SHAPE) // np.reshape(SHAPE, (3, 1, 1, 1)), 1)
RADIUS = np.linalg.norm(np.indices((40, 40, 40)) - 19.3, axis=0)
BLOB = (1 - RADIUS / 18).clip(0)


def study_with(folder, names, labels=OCTANTS):
    """``names`` are by number, or the lines of their file."""
    study = map_study(folder, 12)
    save(folder / "atlas.nii", labels)
    study.settings["atlas"] = {"path": "atlas.nii"}
    if names:
        lines = [f"{number} {name}" for number, name in names.items()] if isinstance(names, dict) else names
        (folder / "names.txt").write_text("\n".join(lines))
        study.settings["atlas"]["names"] = "names.txt"
    return load_study(study.file)


def notes_of(study):
    return "\n".join(map(str, validate_study(study).notes))


@pytest.mark.parametrize(
    ("names", "labels", "message"),
    [
        (dict(enumerate(NUCLEI)), OCTANTS, "names 0 as 'Left-Thalamus'.*add 1 to each number"),
        (dict(enumerate([*NUCLEI, "Brainstem"])), OCTANTS, "names 0 as 'Left-Thalamus'"),
        (NAMES, OCTANTS - 1, "counts its regions from 0"),
        (dict(enumerate(["Background", *NUCLEI], 1)), OCTANTS, "names labels up to 9"),
        (dict(enumerate(NUCLEI, 2)), OCTANTS, "no name for label 1, and names 9"),
        (NAMES, OCTANTS + 1000, "does not fit the image"),
        (NAMES, np.where(OCTANTS > 4, OCTANTS + 1, OCTANTS), "no name for label 9, and names 5"),
    ],
    ids=["from 0", "from 0, one more", "labels from 0", "background at 1", "from 2", "offset", "gap"],
)
def test_names_that_are_numbered_otherwise_than_the_image_are_rejected(tmp_path, names, labels, message):
    with pytest.raises(InputError, match=f"names.txt .*{message}"):
        validate_study(study_with(tmp_path, names, labels))


@pytest.mark.parametrize(
    "more",
    [{0: "Background"}, {0: "Hintergrund"}, {0: "Unknown"} | {number: f"Area {number}" for number in range(9, 900)}],
    ids=["background", "in another language", "look-up table"],
)
def test_names_of_the_background_or_of_many_more_labels_fit(tmp_path, more):
    study = study_with(tmp_path, more | NAMES)
    assert "names.txt" not in notes_of(study)
    assert study.read_atlas().names[4] == "Left-Pallidum"


def test_a_label_without_a_name_is_noted(tmp_path):
    assert "has no name for label 7, 8" in notes_of(study_with(tmp_path, dict(enumerate(NUCLEI[:6], 1))))


def test_a_label_with_an_alias_gets_its_first_name(tmp_path):
    lines = [f"{number} {name[0]}.{name.split('-')[1][:3]} {name} 10 20 30 255" for number, name in NAMES.items()]
    study = study_with(tmp_path, ["0 ??? Unknown 0 0 0 0", *lines, "1 L.Tha Left-Thalamus-Proper 10 20 30 255"])
    assert "several names for label 1 (Left-Thalamus or Left-Thalamus-Proper)" in notes_of(study)
    assert study.read_atlas().names == {0: "Unknown"} | NAMES


def test_a_mistyped_number_is_no_alias(tmp_path):
    lines = [f"{number + (number == 3)} {name}" for number, name in NAMES.items()]
    with pytest.raises(InputError, match=r"no name for label 3.*mistyped"):
        validate_study(study_with(tmp_path, lines))


@pytest.mark.parametrize("names", [("Left Thalamus", "Right Caudate"), ("L Thalamus", "L Caudate"), ("LH V1", "RH V1")])
def test_a_side_is_no_abbreviation(tmp_path, names):
    (tmp_path / "lut.txt").write_text("1 {} 1 2 3 0\n2 {} 1 2 3 0".format(*names))
    assert read_names(tmp_path / "lut.txt", []) == dict(enumerate(names, 1))


GRADED = {
    "percentages": 100 * BLOB,
    "bytes": 255 * BLOB,
    "tenths": 10 * BLOB,
    "coarse": 100 * BLOB[::4, ::4, ::4],
    "upsampled": ndimage.zoom(100 * BLOB[::3, ::3, ::3], 3, order=0),
    "two tracts": 100 * np.concatenate([BLOB, 0.6 * BLOB]),
    "noisy": np.random.default_rng(0).normal(500, 50, BLOB.shape) * (BLOB > 0),
}


@pytest.mark.parametrize("name", GRADED)
def test_a_map_of_whole_numbers_is_no_atlas(tmp_path, name):
    with pytest.raises(InputError, match=r"atlas.nii is not an image of labels: its \d+ values"):
        validate_study(study_with(tmp_path, None, GRADED[name].round()))


@pytest.mark.parametrize(
    "labels",
    [np.ceil(3 * BLOB), 1 + np.indices(BLOB.shape)[0] // 4, np.tensordot([100, 10, 1], np.indices(BLOB.shape) // 4, 1)],
    ids=["tissue classes", "slabs", "numbered by place"],
)
def test_regions_whose_numbers_are_in_order_are_an_atlas(labels):
    reject_graded_map(labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", ["templates/JHU-ICBM-labels-1mm.nii.gz", "anatomy/sub-10_aseg.mgz", "ventricles/training_seg_01.nii.gz"]
)
def test_real_atlases_pass_at_any_resolution(data, file):
    labels = open_image(data / file).read()[..., 0]
    for step in (1, 3, 6, 10):
        reject_graded_map(labels[::step, ::step, ::step])


@pytest.mark.parametrize(
    ("labels", "names", "message"),
    [(GRADED["coarse"].round(), {}, "is not an image of labels"), (OCTANTS, dict(enumerate(NUCLEI)), "names 0 as")],
)
def test_the_atlas_of_a_dataset_is_checked(labels, names, message):
    variables = {
        "fa": (("subject", "x", "y", "z"), np.random.default_rng(0).normal(0.5, 0.03, (24, *labels.shape))),
        "atlas": (("x", "y", "z"), labels, {"names": names}),
        "group": ("subject", ["patient", "control"] * 12),
    }
    with pytest.raises(pipeline.DataError, match=f"`atlas` {message}"):
        pipeline.regions(xr.Dataset(variables, attrs={"affine": np.eye(4)}), permutations=0)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("lh.mgh", (2562, 1, 1)), ("lh.nii.gz", (27307, 1, 6)), ("lh.nii", (1, 642, 1)), ("regions.mgz", (68, 1, 1, 3))],
)
def test_a_list_of_values_is_no_volume(tmp_path, name, shape):
    nib.save(nib.Nifti1Image(np.ones(shape, np.float32), np.eye(4)), tmp_path / name)
    with pytest.raises(InputError, match=f"{name} is no volume.*as a `table`"):
        open_image(tmp_path / name)


@pytest.mark.parametrize("shape", [(256, 256, 1), (96, 2, 96), (12, 1, 1), (1, 1, 1)])
def test_a_slice_or_a_tiny_image_is_a_volume(tmp_path, shape):
    assert open_image(save(tmp_path / "a.nii", np.ones(shape))).read().shape == (*shape, 1)


def test_cifti_is_named_whatever_its_file_is_called(tmp_path):
    axes = nib.cifti2.ScalarAxis(["thickness"]), nib.cifti2.BrainModelAxis.from_mask(np.ones(50), "CortexLeft")
    nib.save(nib.Cifti2Image(np.ones((1, 50), np.float32), axes), tmp_path / "a.dscalar.nii")
    with pytest.raises(InputError, match=r"a\.nii is CIFTI.*as a `table`"):
        open_image((tmp_path / "a.dscalar.nii").rename(tmp_path / "a.nii"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mif", b"mrtrix image\n", "MRtrix.*mrconvert"),
        ("a.mif.gz", gzip.compress(b"mrtrix image\n", mtime=0), "MRtrix.*mrconvert"),
        ("renamed.nii", b"mrtrix image\n", "MRtrix.*mrconvert"),
        ("a.mnc", b"\x89HDF", "MINC.*mnc2nii"),
        ("a.PAR", b"# === DATA", "PAR/REC.*dcm2niix"),
        ("a+tlrc.HEAD", b"type =", "AFNI.*3dAFNItoNIFTI"),
        ("a.mha", b"ObjectType = Image", "MetaImage"),
        ("a.fib.gz", b"0", "DSI Studio"),
        ("a.tck", b"mrtrix tracks", "tractogram"),
        ("a.shape.gii", b"<?xml", "GIFTI.*`table`"),
        ("lh.thickness", b"\xff\xff\xff", "FreeSurfer surface.*`table`"),
        ("IM0001", bytes(128) + b"DICM", "one file of DICOM"),
        ("a.nii.gz", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.nrrd", b"/annex/objects/MD5E-s1--0.nrrd\n", "datalad get"),
        ("a.xyz", b"0", "not a NIfTI, Analyze, MGZ or NRRD image"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as raised:
        open_image(tmp_path / name)
    assert "damaged" not in str(raised.value)


def test_an_image_that_git_annex_has_not_fetched_is_named(tmp_path, cli):
    study = map_study(tmp_path, 12)
    study.map("sub-03").unlink()
    study.map("sub-03").symlink_to("../.git/annex/objects/a/b/MD5E-s1--0.nii.gz")
    assert "sub-03.nii.gz is a git-annex pointer" in cli("check", study.file, status=2)


def test_init_says_that_surface_values_are_no_volume(tmp_path, cli):
    study = map_study(tmp_path, 12)
    for subject in study.table["participant_id"]:
        save(study.map(subject), np.ones((642, 1, 1)))
    study.file.unlink()
    assert "sub-00.nii.gz is no volume" in cli("init", tmp_path, status=2)
