"""The public label maps, changed in known ways, and studies of them."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import yaml
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.measuring import data_folder
from neurocohort.pipeline.morphometry.brain import brain_of
from neurocohort.pipeline.simulate.ventricles import smooth_field
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, crop, sample, smooth, world_points
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.writers.images import write_nifti

SIDES = {"left": [4, 5], "right": [43, 44]}
_WHITE_MATTER, _WALL_NOISE = 2, 0.2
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


def rescanned(labels: Volume, rng: np.random.Generator, blur: float = 0) -> Volume:
    """Give the head as a second scan and segmentation might.

    It lies rotated by about 4° and shifted, is distorted by 0.3 mm, and the ventricles' walls are drawn anew with
    noise, in which thin parts come and go. A ``blur``, as FWHM in mm, makes it a poorer scan that loses most of those.
    """
    turn, shift = Rotation.from_rotvec(rng.normal(0, np.radians(2.3), 3)).as_matrix() - np.eye(3), rng.normal(0, 1, 3)
    centre, bend = labels.affine[:3] @ [*np.divide(labels.shape, 2), 1], smooth_field(rng, 0.3, 80)
    moved = warped(labels, lambda points: (points - centre) @ turn + shift)
    for own in SIDES.values():
        box, where = crop(moved, np.isin(moved.data, own), margin=4)
        points = world_points(box.shape, box.affine)
        inside = labels._replace(data=np.isin(labels.data, own).astype(np.float32))
        level = sample(
            smooth(crop(inside, inside.data > 0, margin=8)[0], blur),
            points + (points - centre) @ turn + shift + bend(points),
        )
        noise = ndimage.gaussian_filter(rng.normal(size=box.shape), 1.5)
        is_csf = (level + _WALL_NOISE * noise / noise.std() > 0.5) & (level > 0.1) | (level > 0.9)
        others = np.isin(box.data, [n for each in SIDES.values() if each != own for n in each])
        kept = np.where(np.isin(box.data, own), _WHITE_MATTER, box.data)
        moved.data[where] = np.where(is_csf & ~others, np.where(box.data == own[1], own[1], own[0]), kept)
    return moved


def bulged(labels: Volume, height: float, side: str = "right", wall: str = "roof") -> tuple[Volume, np.ndarray]:
    """Push a wall outwards, with a Gaussian of 6 mm, and also give the place.

    The `roof` is that above the thalamus, and `lateral` is the frontal horn's outer wall above the nucleus accumbens.
    So the place owes nothing to a fit.
    """
    body = apply_affine(labels.affine, np.argwhere(labels.data == SIDES[side][0]))
    outwards = np.array([0, 0, 1] if wall == "roof" else [1 if side == "right" else -1, 0, 0])
    centres = {"roof": {"left": 10, "right": 49}, "lateral": {"left": 26, "right": 58}}
    guide = apply_affine(labels.affine, np.argwhere(labels.data == centres[wall][side])).mean(axis=0)
    along, body = guide[1], body[body[:, 2] > guide[2]]
    middle, across = body[np.abs(body[:, 1] - along) < 1], 0 if wall == "roof" else 2
    column = middle[np.abs(middle[:, across] - np.quantile(middle[:, across], 0.5, method="nearest")) < 1]
    place = column[(column @ outwards).argmax()]
    box, where = crop(labels, np.isin(labels.data, SIDES[side]), margin=12)
    data = labels.data.copy()
    data[where] = warped(
        box, lambda points: -height * outwards * np.exp(-np.sum((points - place) ** 2, axis=-1, keepdims=True) / 72)
    ).data
    return labels._replace(data=data), place


def save(folder: Path, name: str, labels: Volume) -> Path:
    write_nifti(path := folder / f"{name}.nii.gz", *labels, dtype="int16")
    return path


def write_study(folder: Path, files: Mapping[str, Path], analyses: dict) -> Path:
    """Every second person is a patient. Changed copies of a head are one person, named `HEAD+CHANGE`."""
    folder.mkdir(exist_ok=True)
    persons = list(dict.fromkeys(name.partition("+")[0] for name in files))
    rows = []
    for name, path in files.items():
        person = persons.index(name.partition("+")[0])
        rows.append(f"{name}\t{person}\t{'cp'[person % 2]}\t{path}\n")
    (folder / "participants.tsv").write_text("participant_id\tperson\tgroup\tpath\n" + "".join(rows))
    study = {
        "participants": "participants.tsv",
        "person": "person",
        "group": {"column": "group", "patient": "p", "control": "c"},
        "inputs": {"ventricle": {"kind": "labels", "path": "{path}", **SIDES}},
        "analyses": analyses,
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return folder / "study.yaml"
