"""The public label maps, changed in known ways, and studies of them."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import yaml

from benchmarks.measuring import data_folder
from neurocohort.pipeline.morphometry.brain import brain_of
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop, sample, world_points
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.writers.images import write_nifti

SIDES = {"left": [4, 5], "right": [43, 44]}
Field = Callable[[np.ndarray], np.ndarray]


def heads() -> dict[str, Path]:
    return {path.name[-9:-7]: path for path in sorted((data_folder() / "ventricles").glob("*.nii.gz"))}


def read_brain(path: Path) -> Volume:
    image = open_map(path)
    labels = image.read()[..., 0]
    brain = brain_of(labels, np.isin(labels, SIDES["left"]))
    return crop(Volume(labels * brain, image.grid.affine), brain, margin=12)[0]


def warped(labels: Volume, field: Field) -> Volume:
    """Give the labels whose point p is the old one's p + field(p)."""
    slices = [sample(labels, each + field(each), order=0) for each in world_points(labels.shape, labels.affine)]
    return Volume(np.array(slices), labels.affine)


def bulged(labels: Volume, height: float) -> tuple[Volume, np.ndarray]:
    """Push the roof of the right ventricle's body up, with a Gaussian of 6 mm. Also give the place."""
    body = apply_affine(labels.affine, np.argwhere(labels.data == SIDES["right"][0]))
    middle = body[np.abs(body[:, 1] - np.median(body[:, 1])) < 1]
    column = middle[np.abs(middle[:, 0] - np.median(middle[:, 0])) < 1]
    place = column[column[:, 2].argmax()]

    def field(points: np.ndarray) -> np.ndarray:
        return np.exp(-np.sum((points - place) ** 2, axis=-1, keepdims=True) / (2 * 6**2)) * [0, 0, -height]

    return warped(labels, field), place


def save(folder: Path, name: str, labels: Volume) -> Path:
    write_nifti(path := folder / f"{name}.nii.gz", *labels, dtype="int16")
    return path


def write_study(folder: Path, files: Mapping[str, Path], analyses: dict) -> Path:
    """Every second subject is a patient."""
    folder.mkdir(exist_ok=True)
    rows = [f"{name}\t{'cp'[row % 2]}\t{path}\n" for row, (name, path) in enumerate(files.items())]
    (folder / "participants.tsv").write_text("participant_id\tgroup\tpath\n" + "".join(rows))
    study = {
        "participants": "participants.tsv",
        "group": {"column": "group", "patient": "p", "control": "c"},
        "inputs": {"ventricle": {"kind": "labels", "path": "{path}", **SIDES}},
        "analyses": analyses,
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return folder / "study.yaml"
