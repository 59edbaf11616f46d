"""Small studies on disk, for the tests to run and to damage."""

import re
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import yaml
from scipy import ndimage

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.stages.subject.native import read_native
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline.diffusion.tensor import as_dataset, tensor_measures
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.pipeline.spatial.volume import world_points
from neurocohort.storage.readers.feature_tables import TableLayout, features_of, open_features
from neurocohort.storage.writers.images import write_gradients

AFFINE = np.array([[-3.0, 0, 0, 12], [0, 3, 0, -15], [0, 0, 4, -10], [0, 0, 0, 1]])
SHAPE = (8, 9, 5)
PLANTED = np.s_[2:5, 3:6, 1:3]
QUICK = {"kind": "classify", "components": 4, "splits": {"folds": 3, "repeats": 2}, "permutations": 0}


@dataclass
class Folder:
    """Holds ``table`` and ``settings``, and saves them when ``file`` is asked for."""

    root: Path
    table: pd.DataFrame
    settings: dict
    values: np.ndarray | None = None

    @property
    def file(self):
        self.table.to_csv(self.root / "participants.tsv", sep="\t", index=False)
        (self.root / "study.yaml").write_text(yaml.safe_dump(self.settings, sort_keys=False))
        return self.root / "study.yaml"

    @property
    def out(self):
        return self.root / self.settings.get("output", "out")

    @property
    def patient(self):
        return (self.table["diagnosis"] == "SCHZ").to_numpy()

    def analyse(self, **options):
        self.settings["analyses"] = {"main": QUICK | options}
        return self

    def map(self, subject):
        return self.root / "maps" / f"{subject}.nii.gz"


def save(path, values, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.asarray(values, dtype=np.float32), affine), path)
    return path


def people(root, count, inputs, *, sites=2):
    root.mkdir(parents=True, exist_ok=True)
    rng, row = np.random.default_rng(0), np.arange(count)
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{number:02}" for number in row],
            "diagnosis": np.where(row % 2, "SCHZ", "CONTROL"),
            "scanner": np.array(list("ABCD"))[row // 2 % sites],
            "age": rng.integers(20, 60, count).astype(str),
            "sex": rng.choice(["F", "M"], count),
        }
    )
    group = {"column": "diagnosis", "patient": "SCHZ", "control": "CONTROL"}
    return Folder(root, table, {"participants": "participants.tsv", "group": group, "inputs": inputs})


def map_study(root, count=18, *, effect=2.0, sites=2):
    study = people(root, count, {"gm": {"kind": "map", "path": "maps/{id}.nii.gz", "aligned": True}}, sites=sites)
    rng = np.random.default_rng(1)
    study.values = np.zeros((count, *SHAPE), dtype=np.float32)
    study.values[:, 1:-1, 1:-1] = rng.normal(10, 1, (count, 6, 7, 5))
    study.values[:, 1:-1, 1:-1] += rng.normal(0, 0.5, (sites, 6, 7, 5))[np.arange(count) // 2 % sites]
    study.values[(study.patient, *PLANTED)] -= effect
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        save(study.map(subject), values)
    return study.analyse()


def table_study(root, count=24, *, effect=3.0, sites=2):
    study = people(root, count, {"profile": {"kind": "table", "path": "profile.csv"}}, sites=sites)
    study.values = np.random.default_rng(2).normal(size=(count, 12))
    study.values[study.patient, :3] += effect
    save_features(study, study.values)
    return study.analyse()


def save_features(study, values, name="profile.csv"):
    frame = pd.DataFrame(values, study.table["participant_id"], [f"node{n}" for n in range(values.shape[1])])
    frame[::-1].to_csv(study.root / name)


def answer(file, *answers):
    """Put these in place of the gaps that `init` left, in their order."""
    parts = re.split(r"(?m)^(#.*)|FILL_IN", file.read_text())
    gaps = [position for position, part in enumerate(parts) if part is None]
    for position, text in zip(gaps, answers, strict=True):
        parts[position] = text
    file.write_text("".join(parts))
    return file


def read_features(path, subjects, **keys):
    layout = TableLayout(**keys)
    return features_of(open_features(path, layout, "id", subjects), subjects, (), layout)


def tensor_signal(direction, shape=(6, 6, 4), bval=None, bvec=None):
    """A block of one noiseless tensor, with eigenvalues 1.7, 0.3 and 0.3 µm²/ms."""
    if bval is None:
        bval, bvec = gradient_table()
    along = (bvec @ (np.array(direction) / np.linalg.norm(direction))) ** 2
    return np.broadcast_to(1000 * np.exp(-bval * (0.3e-3 + 1.4e-3 * along)), (*shape, len(bval))).copy(), bval, bvec


def tensors_of(dwi, mask, bval, bvec):
    return tensor_measures(as_dataset(dwi, mask, bval, bvec))


def phase_encoded(dwi, size):
    """Distort a scan along y, by up to 8 mm times ``size``, and pile its signal up. Also give the shift in mm."""
    points = world_points(dwi.shape, dwi.affine)
    shift, step = 8 * size * np.exp(-((points - [0, 30, 0]) ** 2).sum(axis=-1) / (2 * 30**2)), dwi.voxel_sizes[1]
    y, source = np.arange(dwi.shape[1]), np.indices(dwi.shape, dtype=float)
    source[1] = np.apply_along_axis(lambda line: np.interp(y, y + line / step, y), 1, shift)
    volumes = [ndimage.map_coordinates(each, source, mode="nearest") for each in np.moveaxis(dwi.data, -1, 0)]
    data = np.stack(volumes, axis=-1).clip(0) * np.gradient(source[1], axis=1)[..., None]
    return dwi._replace(data=data.astype(np.float32)), shift


def dwi_study(root, count=2):
    study = people(root, count, {"dwi": {"kind": "dwi", "path": "{id}/dwi.nii.gz"}})
    for number, subject in enumerate(study.table["participant_id"]):
        signal, bval, bvec = tensor_signal((1, 2, number))
        save(root / subject / "dwi.nii.gz", signal)
        write_gradients(root / subject / "dwi", bval, bvec, AFFINE)
    return study


def one_scan(study, subject="sub-00"):
    """Preprocess a subject's scan in this process. Also give all that was noted."""
    (validated := validate_study(load_study(study if isinstance(study, Path) else study.file))).raise_failures()
    native = read_native(validated.sources[subject])
    return native.inputs["dwi"], "\n".join([*map(str, validated.notes), *native.notes])


def stamps(folder):
    """Tell which stores in a folder were written again."""
    return {store.stem: (store / "zarr.json").stat().st_mtime_ns for store in folder.glob("*.zarr")}
