"""Writing an image as a series of classic DICOM files, one for each slice."""

from itertools import count

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

IDENTIFYING = {
    "PatientName": "Zzyzx^Quill",
    "PatientID": "MRN8675309",
    "PatientBirthDate": "19610412",
    "InstitutionName": "Nowhere Infirmary",
    "AccessionNumber": "ACC5550123",
}
_TO_LPS = np.array([-1, -1, 1])


def write_series(
    folder,
    number,
    description,
    data,
    affine,
    bval=None,
    bvec=None,
    *,
    derived=False,
    by_slice=False,
    first=1,
    step=1,
    syntax=ExplicitVRLittleEndian,
    **fields,
):
    """Write (x, y, z) or (x, y, z, volume), and give the files in order. ``affine`` and ``bvec`` are in RAS+.

    Instance numbers count from ``first`` by ``step``: volume after volume, or ``by_slice`` as Philips does.
    """
    folder.mkdir(parents=True, exist_ok=True)
    data, sizes = data.reshape(*data.shape[:3], -1), np.linalg.norm(affine[:3, :3], axis=0)
    shared = IDENTIFYING | {
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "Manufacturer": "Philips",
        "StudyInstanceUID": generate_uid(entropy_srcs=["study"]),
        "SeriesInstanceUID": generate_uid(entropy_srcs=[str(folder), str(number)]),
        "StudyDate": "20200101",
        "StudyTime": "120000",
        "SeriesNumber": number,
        "SeriesDescription": description,
        "ProtocolName": description,
        "ImageType": ["DERIVED" if derived else "ORIGINAL", "PRIMARY", "M"],
        "PatientPosition": "HFS",
        "ImageOrientationPatient": np.round((affine[:3, :2] / sizes[:2]).T * _TO_LPS, 6).ravel().tolist(),
        "PixelSpacing": [round(sizes[1], 6), round(sizes[0], 6)],
        "SliceThickness": round(sizes[2], 6),
        "RepetitionTime": 5000,
        "EchoTime": 80,
    }
    order = sorted(np.ndindex(data.shape[3], data.shape[2]), key=lambda index: index[::-1] if by_slice else index)
    paths = []
    for instance, (volume, z) in zip(count(first, step), order, strict=False):
        file = Dataset()
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.update(shared | fields)
        file.set_pixel_data(np.ascontiguousarray(data[:, :, z, volume].T).round().astype("u2"), "MONOCHROME2", 16)
        file.InstanceNumber = instance
        file.ImagePositionPatient = np.round((affine @ [0, 0, z, 1])[:3] * _TO_LPS, 6).tolist()
        if bval is not None:
            file.DiffusionBValue = float(bval[volume])
            file.DiffusionGradientOrientation = (bvec[volume] * _TO_LPS).tolist()
        file.file_meta.TransferSyntaxUID = syntax
        paths.append(folder / f"IM{number:03}_{instance:04}")
        file.save_as(paths[-1], enforce_file_format=True)
    return paths
