"""Peak memory of ingest as the cohort grows, beside what holding the cohort's images would take."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measuring import command, print_table
from neurocohort.pipeline.simulate import diffusion
from neurocohort.storage.writers.images import write_gradients, write_nifti
from neurocohort.storage.writers.tables import write_table

# Each with its study keys, the stage that ends its ingest, and the cohort sizes.
KINDS = {
    "Aligned maps": ("{kind: map, path: '{id}.nii.gz', aligned: true}", "cohort", (100, 400, 1600)),
    "DWIs": ("{kind: dwi, path: '{id}.nii.gz', bval: one.bval, bvec: one.bvec}", "native", (10, 40, 160)),
}


def write_copies(folder: Path, kind: str, count: int) -> Path:
    """Write a study in which every subject is a link to one image."""
    if kind == "DWIs":
        (person,) = diffusion.draw_people(1, seed=0)
        scan = diffusion.simulate_scan(diffusion.anatomy(), person, effect=0, voxel_size=2.5, seed=0)
        values, affine = scan.dwi
        write_gradients(folder / "one", scan.bval, scan.bvec, affine)
    else:
        values, affine = np.random.default_rng(0).random((50, 80, 50)), np.eye(4)
    write_nifti(folder / "one.nii.gz", values, affine)
    for number in range(count):
        (folder / f"{number}.nii.gz").hardlink_to(folder / "one.nii.gz")
    write_table(folder / "people.tsv", {"participant_id": np.arange(count)})
    (folder / "study.yaml").write_text(f"participants: people.tsv\ninputs: {{fa: {KINDS[kind][0]}}}")
    return folder / "study.yaml"


def measure(kind: str, count: int) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        file = write_copies(Path(scratch), kind, count)
        size = np.prod(nib.load(file.with_name("one.nii.gz")).shape)
        usage = command("run", file, "--until", KINDS[kind][1], "--memory-limit", "2GiB")
    figures = (count * size * 4 / 2**20, usage.worker_mib, usage.client_mib, usage.seconds)
    return [kind, f"{count:,}", *(f"{figure:,.0f}" for figure in figures)]


if __name__ == "__main__":
    print_table(
        ["Input", "Subjects", "Images in memory, MiB", "Largest worker, MiB", "Client, MiB", "Seconds"],
        (measure(kind, count) for kind, (*_, counts) in KINDS.items() for count in counts),
    )
