"""Our skeleton against ENIGMA's, and how much of a misalignment the projection removes."""

from pathlib import Path

import numpy as np

from benchmarks.heads import enigma, read_map
from benchmarks.measuring import print_table, run_parts
from neurocohort.jobs.config.inputs import Space
from neurocohort.pipeline.spatial.registration import register
from neurocohort.pipeline.spatial.skeleton import SKELETON_ABOVE, Skeleton, near, ridge_of, skeleton_on
from neurocohort.pipeline.spatial.transform import pull
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, sample

SHIFT_MM = 1.5
# All but 1% of ENIGMA's skeleton has a template FA above this.
LIKE_ENIGMA = 0.15
MAPS = "colby", "dingo", "inccsight-a", "inccsight-b", "tractor"


def enigmas() -> tuple[Volume, np.ndarray]:
    """Give the template and the skeleton, at 1 mm."""
    template = read_map("templates/ENIGMA_DTI_FA")
    return template._replace(data=template.data / 10_000), read_map("tbss-enigma/ENIGMA_DTI_FA_skeleton_mask").data > 0


def agreement(_: Path) -> None:
    template, theirs = enigmas()
    rows = []
    for above in (LIKE_ENIGMA, SKELETON_ABOVE):
        ours, own = ridge_of(template, above), theirs & (template.data > above)
        parts = near(own, ours), ours[own].mean(), near(own, np.roll(ours, 4, axis=(0, 1, 2))), near(ours, theirs)
        rows.append([above, f"{own.sum():,}", f"{ours.sum():,}", *(f"{each:.1%}" for each in parts)])
    header = ["FA above", "ENIGMA's voxels", "Ours", "Theirs within a voxel of ours", "On ours"]
    print_table([*header, "Within a voxel, by chance", "Ours within a voxel of theirs"], rows)


def shift_errors(fa: Volume, points: np.ndarray, grid: Volume, skeleton: Skeleton) -> np.ndarray:
    """Give (without and with projection, kind of error), averaged over a shift along each axis.

    The kinds are those of the skeleton's mean, of JHU regions' means, of voxels whose tract lies across the shift, and
    of all voxels.
    """
    at = apply_affine(grid.affine, skeleton.voxels)
    labels = sample(read_map("templates/JHU-ICBM-labels-1mm"), at, order=0).astype(int)

    def on_skeleton(shift: np.ndarray) -> np.ndarray:
        own = Volume(pull(fa, points + shift), grid.affine)
        return np.array([own.data[*each.T] for each in (skeleton.voxels, skeleton.sources(own))])

    still, errors = on_skeleton(np.zeros(3)), []
    for axis in np.eye(3):
        moved = on_skeleton(SHIFT_MM * axis)
        has = (still[0] > 0) & (moved[0] > 0)
        across, region = (np.abs(skeleton.across[has]) == axis).all(axis=1), labels[has]
        for error in (moved - still)[:, has]:
            means = [error[region == label].mean() for label in np.unique(region[region > 0])]
            errors.append([abs(error.mean()), *(np.abs(each).mean() for each in (means, error[across], error))])
    return np.reshape(errors, (3, 2, -1)).mean(axis=0)


def shifted(_: Path) -> None:
    (fine, theirs), coarse = enigmas(), enigma()
    skeletons = {
        "ENIGMA's, 1 mm": (fine, skeleton_on(theirs, fine)),
        "Ours, 2 mm": (coarse, skeleton_on(ridge_of(coarse, SKELETON_ABOVE), coarse)),
    }
    maps = [(fa := read_map(f"native-fa/{name}"), register(coarse, fa, Space())) for name in MAPS]
    rows = []
    for name, (grid, skeleton) in skeletons.items():
        errors = [shift_errors(fa, to.subject_points(grid.shape, grid.affine), grid, skeleton) for fa, to in maps]
        rows.append([name, *(f"{a:.4f} to {b:.4f} ({1 - b / a:.0%})" for a, b in np.mean(errors, axis=0).T)])
    print_table(["Error in FA", "Skeleton's mean", "Regions' means", "Voxels, across the tract", "All voxels"], rows)


if __name__ == "__main__":
    run_parts(agreement, shifted)
