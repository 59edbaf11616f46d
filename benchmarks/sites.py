"""A simulated cohort of aligned maps from 20 sites, with age and sex, for the benchmarks of large studies."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import yaml
from scipy.ndimage import gaussian_filter

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.execution.runs.records import Run
from neurocohort.storage.writers.tables import write_table

SHAPES = {20_000: (25, 32, 25), 50_000: (25, 50, 40), 200_000: (50, 80, 50)}
SITES, FACTORS = 20, 200


class People(NamedTuple):
    patient: np.ndarray
    site: np.ndarray
    age: np.ndarray
    sex: np.ndarray

    @classmethod
    def draw(cls, count: int, *, unequal: bool = False) -> "People":
        """If ``unequal``, the sites have 15 to 55% patients, who are five years older."""
        rng = np.random.default_rng(0)
        site = np.arange(count) // 2 % SITES
        patient = rng.random(count) < np.linspace(0.15, 0.55, SITES)[site] if unequal else np.arange(count) % 2 == 1
        return cls(patient, site, (rng.normal(45, 12, count) + 5 * unequal * patient).round(1), rng.random(count) < 0.5)

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([self.site[:, None] == np.arange(SITES), (self.age - 45) / 12, self.sex])


def maps_of(people: People, voxels: int) -> Iterator[np.ndarray]:
    """Give (subject, voxel), some at a time: noise, the confounds, and smooth factors of variance 1 / rank.

    The groups differ a little in each factor, and in a patch of 500 voxels.
    """
    rng = np.random.default_rng(1)
    patterns = rng.standard_normal((SITES + 2 + FACTORS, *SHAPES[voxels]), dtype=np.float32)
    patterns = gaussian_filter(patterns, 1.5, mode="wrap", axes=(1, 2, 3)).reshape(-1, voxels)
    patterns /= patterns.std()
    shift, strength = rng.standard_normal(FACTORS) / math.sqrt(FACTORS), 0.5 / np.sqrt(np.arange(1, FACTORS + 1))
    for rows in np.array_split(np.arange(len(people.site)), math.ceil(len(people.site) / 200)):
        scores = rng.standard_normal((len(rows), FACTORS)) + 1.3 * np.outer(people.patient[rows], shift)
        values = np.hstack([0.4 * people.design[rows], strength * scores]).astype(np.float32) @ patterns
        values += 10 + rng.standard_normal(values.shape, dtype=np.float32)
        values[people.patient[rows], :500] += 0.05
        yield values


def write_cohort(folder: Path, count: int, voxels: int, *, unequal: bool = False) -> People:
    people, number = People.draw(count, unequal=unequal), 0
    (folder / "maps").mkdir(parents=True)
    for values in maps_of(people, voxels):
        for row in values:
            nib.save(nib.Nifti1Image(row.reshape(SHAPES[voxels]), np.diag([2, 2, 2, 1])), folder / f"maps/{number}.nii")
            number += 1
    columns = {
        "patient": people.patient,
        "scanner": people.site,
        "age": people.age,
        "sex": np.where(people.sex, "F", "M"),
    }
    write_table(folder / "people.tsv", {"participant_id": np.arange(count), **columns})
    return people


def write_study(folder: Path, analyses: dict[str, Any], output: str = "out") -> Path:
    settings = {
        "participants": "people.tsv",
        "group": {"column": "patient", "patient": "True", "control": "False"},
        "site": "scanner",
        "covariates": ["age", "sex"],
        "inputs": {"map": {"kind": "map", "path": "maps/{id}.nii", "aligned": True}},
        "analyses": analyses,
        "output": output,
    }
    (file := folder / f"{output}.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    return file


def forget_analyses(output: Path) -> None:
    """Leave only what ingest made."""
    for name in ("results", "models", ".work"):
        shutil.rmtree(output / name, ignore_errors=True)


def stage_seconds(study: Path) -> dict[str, float]:
    """Give those of the last run, by label."""
    out = load_study(study).out
    return {stage.label: stage.seconds or 0 for stage in Run.latest(out).read().stages}
