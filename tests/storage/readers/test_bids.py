import json

import numpy as np
import pytest

from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.gradients import read_gradients
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.readers.sidecars import read_sidecar
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, save

BVEC = np.array([[0, 0, 0], [0.6, 0.8, 0], [0, 0.6, 0.8], [0.8, 0, -0.6]])
LPS = np.diag([-2.0, -2, 2, 1])


def write_fsl(stem, b, affine=AFFINE):
    write_gradients(stem, np.array([0, b, b, b]), BVEC, affine)


def test_the_nearest_file_wins_by_folder_and_by_entity(tmp_path):
    image = open_image(save(tmp_path / "sub-1/ses-a/dwi/sub-1_ses-a_acq-x_run-01_dwi.nii", np.ones((2, 2, 2, 4))))
    for other in ("acq-y_dwi", "sub-1/sub-1_ses-b_dwi", "sub-1/ses-a/dwi/sub-1_ses-a_acq-x_run-01_sbref"):
        write_fsl(tmp_path / other, 9000)
    with pytest.raises(InputError, match="does not exist"):
        read_gradients(image)
    nearer = "dwi", "acq-x_dwi", "sub-1/sub-1_dwi", "sub-1/ses-a/sub-1_run-1_dwi", "sub-1/ses-a/dwi/sub-1_ses-a_dwi"
    for number, stem in enumerate(nearer, start=1):
        write_fsl(tmp_path / stem, 100 * number)
        assert read_gradients(image).bval.max() == 100 * number
    # As a study file from an earlier `init` names them.
    found = read_gradients(image, bval=tmp_path / "dwi.bval", bvec=tmp_path / "dwi.bvec")
    assert found.bval.max() == 500 and "a nearer bval file overrides dwi.bval" in found.notes[0].text
    write_fsl(tmp_path / "sub-1/ses-a/dwi/sub-1_acq-x_dwi", 700)
    with pytest.raises(InputError, match="BIDS allows only one"):
        read_gradients(image)


def test_sidecars_are_merged_field_by_field_within_their_own_tree(tmp_path):
    image = open_image(save(tmp_path / "study/sub-1/dwi/sub-1_acq-x_dwi.nii", np.ones((2, 2, 2, 4))))
    for name, fields in {
        "dwi": {"SliceEncodingDirection": "i"},
        "study/dwi": {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05},
        "study/acq-x_dwi": {"PhaseEncodingDirection": "i-", "EchoTime": 0.07},
        "study/sub-1/dwi/sub-1_acq-x_dwi": {"EchoTime": 0.09},
    }.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(fields))
    found = read_sidecar(image, [])
    assert (found.phase_axis, found.phase_sign, found.readout_time, found.echo_time) == (0, -1, 0.05, 0.09)
    assert found.slice_axis is None and len(found.files) == 3


@pytest.mark.parametrize(("program", "has_b"), [("qsiprep", True), ("QSIPrep", False), (None, False), ("other", False)])
def test_qsipreps_directions_are_not_mirrored(tmp_path, program, has_b):
    stem = tmp_path / "sub-1/dwi/sub-1_space-ACPC_desc-preproc_dwi"
    image = open_image(save(stem.with_suffix(".nii.gz"), np.ones((2, 2, 2, 4)), LPS))
    write_fsl(stem, 1000, LPS)
    if program:
        (tmp_path / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": program}]}))
    if program != "other":
        np.savetxt(stem.with_suffix(".bvec"), (BVEC * [-1, -1, 1]).T)
    if has_b:
        np.savetxt(stem.with_suffix(".b"), np.c_[BVEC, [0, 1000, 1000, 1000]])
    np.testing.assert_allclose(read_gradients(image).bvec, BVEC, atol=1e-6)


def test_mrtrixs_table_is_in_the_world_frame_and_a_rival_is_pointed_out(tmp_path):
    image = open_image(save(tmp_path / "dwi.nii", np.ones((2, 2, 2, 4)), LPS[[1, 2, 0, 3]]))
    np.savetxt(tmp_path / "encoding.b", np.c_[BVEC, [5, 900, 900, 900]], header="command_history: mrinfo")
    found = read_gradients(image, bvec=tmp_path / "encoding.b")
    np.testing.assert_allclose(np.c_[found.bvec, found.bval], np.c_[BVEC, [0, 900, 900, 900]])
    (tmp_path / "encoding.b").rename(tmp_path / "dwi.b")
    np.testing.assert_array_equal(read_gradients(image).bvec, found.bvec)
    write_fsl(tmp_path / "dwi", 900, image.grid.affine)
    assert not read_gradients(image).rival
    write_fsl(tmp_path / "dwi", 900)
    assert read_gradients(image).rival == tmp_path / "dwi.b"
