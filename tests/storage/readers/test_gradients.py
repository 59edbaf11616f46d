import nrrd
import numpy as np
import pytest

from neurocohort.storage import InputError
from neurocohort.storage.readers.gradients import read_gradients
from neurocohort.storage.readers.images import open_image
from studies import AFFINE, save

BVAL = np.array([5, 1000, 1000, 1000])
BVEC = np.array([[np.nan] * 3, [1, 0, 0], [0.6, 0.8, 0], [0, 0.6, -0.8]])
WORLD = np.nan_to_num(BVEC) * [-1, 1, 1]


def read(tmp_path, bvec=BVEC.T, bval=BVAL, affine=AFFINE, style=None, **options):
    np.savetxt(tmp_path / "dwi.bvec", bvec, **(style or {}))
    np.savetxt(tmp_path / "dwi.bval", bval)
    return read_gradients(open_image(save(tmp_path / "dwi.nii", np.ones((2, 2, 2, 4)), affine)), **options)


@pytest.mark.parametrize("bvec", [BVEC, BVEC.T, BVEC * 1.01])
@pytest.mark.parametrize("style", [{}, {"delimiter": "\t", "newline": "\r\n"}, {"delimiter": ", ", "newline": "\r"}])
def test_any_layout_gives_the_same_gradients(tmp_path, bvec, style):
    gradients = read(tmp_path, bvec, style=style)
    np.testing.assert_allclose(gradients.bvec, WORLD, atol=1e-12)
    assert gradients.bval.tolist() == [0, 1000, 1000, 1000]


def test_x_is_negated_when_the_determinant_is_positive(tmp_path):
    np.testing.assert_allclose(read(tmp_path, affine=np.diag([2.0, 2, 2, 1])).bvec, WORLD, atol=1e-12)


def test_directions_follow_the_voxel_axes_of_a_sagittal_image(tmp_path):
    sagittal = np.array([[0, 0, -3.0, 0], [2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(read(tmp_path, affine=sagittal).bvec[1:], [[0, 1, 0], [0, 0.6, 0.8], [0.8, 0, 0.6]])


def test_lengths_that_may_encode_b_need_a_choice(tmp_path):
    short = BVEC * np.array([[1], [1], [0.5], [1]])
    with pytest.raises(InputError, match=r"volume 2 \(0.5\).*bvec_lengths"):
        read(tmp_path, short)
    assert read(tmp_path, short, lengths="scale_b").bval[2] == pytest.approx(250)
    assert read(tmp_path, short, lengths="normalize").bval[2] == 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bvec": np.ones((3, 5))}, "5 directions, but dwi.nii has 4 volumes"),
        ({"bval": BVAL[:3]}, "3 b-values, but dwi.nii has 4 volumes"),
        ({"bval": BVAL * 1e6}, r"dwi.bval has b-values up to 1e\+09"),
        ({"bval": BVAL / 1000}, "have to be in s/mm²"),
        ({"b0_threshold": 1}, "no direction .* volume 0"),
        ({"bvec": np.ones((4, 4))}, "3 rows or 3 columns"),
    ],
)
def test_bad_gradients_name_their_fault(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **options)


def test_nrrd_gradients_pass_through_the_measurement_frame(tmp_path):
    header = {
        "space": "left-posterior-superior",
        "space directions": np.vstack([[np.nan] * 3, 2 * np.eye(3)]),
        "kinds": ["list", "space", "space", "space"],
        "measurement frame": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1.0]]),
        "modality": "DWMRI",
        "DWMRI_b-value": "1000",
        "DWMRI_gradient_0000": "0 0 0",
        "DWMRI_gradient_0001": "1 0 0",
        "DWMRI_gradient_0002": "0 0 0.5",
    }
    values = np.arange(72, dtype=np.int16).reshape(3, 2, 3, 4)
    nrrd.write(str(tmp_path / "dwi.nhdr"), values, header)
    image = open_image(tmp_path / "dwi.nhdr")
    gradients = read_gradients(image)
    np.testing.assert_array_equal(image.read(), np.moveaxis(values, 0, -1))
    np.testing.assert_allclose(gradients.bval, [0, 1000, 250])
    np.testing.assert_allclose(gradients.bvec, [[0, 0, 0], [0, -1, 0], [0, 0, 1]])
