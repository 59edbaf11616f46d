"""Writing a simulated cohort to a folder, as a user's own data would lie there."""

import json
from pathlib import Path

from dask.delayed import delayed
from numpy.typing import ArrayLike

from neurocohort.jobs.execution.workers import Workers
from neurocohort.pipeline.simulate import diffusion as simulation
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import write_file
from neurocohort.storage.writers.images import write_gradients, write_nifti
from neurocohort.storage.writers.tables import write_table

STUDY = """\
title: "Demo: simulated scans, of no real person"

participants: participants.tsv
group: {{column: diagnosis, patient: patient, control: control}}
site: site
covariates: [age, sex]

inputs:
  dwi: {{kind: dwi, path: "{{id}}/dwi/{{id}}_dwi.nii.gz"}}

# Coarser than the default of 2 mm, to keep the demo short.
space: {{template: study, voxel_size: {voxel_size:g}, smooth: 6}}

analyses:
  main:
    kind: classify
    measures: [fa]
    components: auto
    splits: {{folds: 5, repeats: 10}}
    permutations: 1000
  variation:
    kind: pca
    measures: [fa]
  shaved:
    kind: shave
    measures: [fa]
  pruned:
    kind: prune
    measures: [fa]
  voxels:
    kind: voxelwise
    measures: [fa]
    permutations: 1000

# To name the regions that those three find:
# atlas: {{path: JHU-ICBM-labels-1mm.nii.gz, names: JHU-labels.xml}}

output: out
seed: 0
"""


def write_demo(folder: Path, workers: Workers, *, subjects: int, effect: float, voxel_size: float, seed: int) -> Path:
    """Simulate the scans that are not there yet, and give the study file. One that was edited is left alone."""
    recipe = {"subjects": subjects, "effect": effect, "voxel_size": voxel_size, "seed": seed}
    _claim(folder, recipe)
    people = {f"sub-{person.number + 1:03}": person for person in simulation.draw_people(subjects, seed=seed)}
    stems = {name: folder / name / "dwi" / f"{name}_dwi" for name in people}
    brain = delayed(simulation.anatomy)()
    tasks = [
        delayed(_write_scan)(brain, people[name], stem, effect, voxel_size, seed)
        for name, stem in stems.items()
        if not stem.with_suffix(".nii.gz").exists()
    ]
    if not (folder / "planted.nii.gz").exists():
        tasks.append(delayed(_write_truth)(brain, folder / "planted.nii.gz"))
    workers.will_need([folder / "simulation.json"])
    workers.compute(f"Simulating {subjects} scans", tasks)
    if not (folder / "participants.tsv").exists():
        columns: dict[str, ArrayLike] = {
            "participant_id": list(people),
            "diagnosis": ["patient" if person.patient else "control" for person in people.values()],
            "site": [person.site.name for person in people.values()],
            "age": [person.age for person in people.values()],
            "sex": [person.sex for person in people.values()],
        }
        write_table(folder / "participants.tsv", columns)
    if not (folder / "study.yaml").exists():
        write_file(folder / "study.yaml", STUDY.format(voxel_size=voxel_size).encode())
    return folder / "study.yaml"


def what_was_planted(effect: float) -> str:
    if not effect:
        return "No effect was planted, so the right answer is chance."
    centre = ", ".join(f"{mm:g}" for mm in simulation.PLANTED_CENTRE_MM)
    return (
        f"Patients were given {simulation.PLANTED_DROP * effect:.0%} lower FA in the white matter within "
        f"{simulation.PLANTED_RADIUS_MM:g} mm of ({centre}) mm, the genu of the corpus callosum: see planted.nii.gz."
    )


def _claim(folder: Path, recipe: dict[str, float]) -> None:
    """Make sure that nothing of the user's is overwritten, and that two simulations are not mixed."""
    record, text = folder / "simulation.json", json.dumps(recipe)
    try:
        if record.is_file():
            if record.read_text() != text:
                raise InputError(f"{folder} holds a demo with other options, {record.read_text()}. Use a new folder.")
        elif folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Give the demo a new folder.")
        else:
            write_file(record, text.encode())
    except OSError as error:
        raise InputError(f"{folder} cannot hold the demo: {error.strerror}.") from None


def _write_scan(
    brain: Volume, person: simulation.Person, stem: Path, effect: float, voxel_size: float, seed: int
) -> None:
    scan = simulation.simulate_scan(brain, person, effect=effect, voxel_size=voxel_size, seed=seed)
    write_gradients(stem, scan.bval, scan.bvec, scan.dwi.affine)
    write_nifti(stem.with_suffix(".nii.gz"), *scan.dwi, dtype="int16")


def _write_truth(brain: Volume, path: Path) -> None:
    write_nifti(path, *simulation.planted_region(brain), dtype="uint8")
