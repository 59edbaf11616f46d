"""Fitting the template to every structure, a task for each. What is done is kept, for a rerun and other analyses."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.delayed import delayed

from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.shape.settings import OfShapes
from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.morphometry.correspondence import Method, Structure, Template, accuracy, fit_template
from neurocohort.pipeline.morphometry.crest_lines import CrestLines
from neurocohort.pipeline.morphometry.mesh import Mesh
from neurocohort.pipeline.morphometry.repair import Repair, repair
from neurocohort.pipeline.morphometry.surfaces import reflected
from neurocohort.pipeline.morphometry.template import dimensions, mean_template, shape_distance, template_of, typical
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, keep_only
from neurocohort.storage.stores.atomic import read_each_attrs
from neurocohort.storage.stores.checkpoints import load_batch, save_batch
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.subject_stores import read_map

T = TypeVar("T")

_TEMPLATE_SUBJECTS = 20


class Labelled(NamedTuple):
    """One side of one subject."""

    subject: str
    side: str
    store: Place
    measure: str
    entry: dict[str, Any]  # what the store says of the labels
    join_within: float
    folder: Place

    @property
    def file_name(self) -> str:
        return f"{self.entry['digest']}-{self.side}.npz"

    def prepared(self) -> tuple[Structure, Repair]:
        file = self.folder / "structures" / self.file_name
        if (kept := load_batch(file)) is None:
            mask, done = self._repaired()
            crests = Structure.of(mask).crests
            save_batch(
                file, kept := (np.packbits(mask.data), np.array(mask.shape), mask.affine, *crests, np.array(done))
            )
        bits, shape, affine, points, line, facts = kept
        mask = Volume(np.unpackbits(bits, count=shape.prod()).reshape(shape).astype(bool), affine)
        return Structure(mask, CrestLines(points, line)), Repair(*facts)

    def mask(self) -> Volume:
        return self.prepared()[0].mask

    def _repaired(self) -> tuple[Volume, Repair]:
        codes = Volume(*read_map(self.store, self.measure))
        codes = reflected(codes) if self.side == "left" else codes
        own = codes.data == 1 + self.entry["sides"].index(self.side)
        other = codes._replace(data=(codes.data > 0) & ~own) if len(self.entry["sides"]) > 1 else None
        try:
            return repair(codes._replace(data=own), other, join_within=self.join_within)
        except DataError as error:
            raise InputError(f"`{self.measure}` {error} Mend its labels, or exclude the subject.") from None


class Fitted(NamedTuple):
    """All lists run along the subjects, then the sides."""

    structures: list[Labelled]
    template: Template
    start: str  # the structure that the template began as
    moves: np.ndarray  # (round,): how far its surface went, mm
    files: list[Place]  # each starts with the fitted points
    diagnostics: list[tuple[np.ndarray, ...]]  # rounds, symmetry index, ``Accuracy``, ``Repair``, voxel size


def fit_all(settings: OfShapes, job: Job) -> Fitted:
    study, measure, ids = job.study, job.measures[0], job.participants.ids
    folders = {
        name: key_of(each.fitting(study), version("neurocohort"))
        for name, each in study.analyses.items()
        if isinstance(each, OfShapes)
    }
    keep_only(study.out.work / "shapes", folders.values())
    folder, stores = study.out.work / "shapes" / folders[job.name], [study.out.subject(subject) for subject in ids]
    entries = [attrs["maps"][measure] for attrs in read_each_attrs(stores)]
    everyone = {
        subject: [
            Labelled(subject, side, store, measure, entry, settings.join_within, folder) for side in entry["sides"]
        ]
        for subject, store, entry in zip(ids, stores, entries, strict=True)
    }
    # Drawn by id, so that one more subject seldom changes the template, and with it every fit.
    drawn = sorted(ids, key=lambda subject: (subject != settings.template, key_of(subject, study.seed)))
    sample = [each for subject in drawn[:_TEMPLATE_SUBJECTS] for each in everyone[subject]]
    fits = folder / key_of([each.file_name for each in sample])
    keep_only(folder, ["structures", fits.name])
    method = Method(settings.matching, settings.refine)
    if (kept := load_batch(fits / "template.npz")) is None:
        save_batch(fits / "template.npz", kept := _make_template(settings, job, sample, method))
    template = Template(Mesh(*kept[:2]), CrestLines(*kept[2:4]))
    structures = [each for row in job.rows for each in everyone[ids[row]]]
    found = _each(job, f"fitting {len(structures):,} structures", _fit, structures, template, method, fits)
    files = [fits / each.file_name for each in structures]
    return Fitted(structures, template, _name(sample[int(kept[4])]), kept[5], files, found)


def _make_template(settings: OfShapes, job: Job, sample: list[Labelled], method: Method) -> tuple[np.ndarray, ...]:
    sizes, voxels = zip(*_each(job, "surfaces and crest lines", _measure, sample), strict=True)
    start = len(sample[0].entry["sides"]) - 1 if settings.template else typical(sizes)
    first = delayed(template_of)(delayed(sample[start].mask)(), settings.vertices)
    (template,), moves = job.workers.compute(f"{job.name}: first template", [first]), []
    for number in range(1, 1 + settings.template_rounds):
        label = f"template, round {number} of {settings.template_rounds}"
        fitted = _each(job, label, _points, sample, template, method)
        earlier, template = template, mean_template(template, fitted, float(np.median(voxels)))
        moves.append(shape_distance(template.mesh, earlier.mesh))
    return *template.mesh, *template.crests, np.array(start), np.array(moves)


def _name(structure: Labelled) -> str:
    return structure.subject if structure.side == "single" else f"{structure.subject}, {structure.side}"


def _each(job: Job, label: str, work: Callable[..., T], structures: list[Labelled], *more: object) -> list[T]:
    arguments: Mapping[str, tuple[Any, ...]] = {_name(each): (each, *more) for each in structures}
    results, problems = for_subjects(job.workers, f"{job.name}: {label}", work, arguments)
    if problems:
        raise InputError(*problems)
    return list(results.values())


def _measure(structure: Labelled) -> tuple[np.ndarray, float]:
    mask = structure.mask()
    return dimensions(mask), float(mask.voxel_sizes[0])


def _points(structure: Labelled, template: Template, method: Method) -> np.ndarray:
    return fit_template(template, structure.prepared()[0], method).points


def _fit(labelled: Labelled, template: Template, method: Method, folder: Place) -> tuple[np.ndarray, ...]:
    if (kept := load_batch(folder / labelled.file_name)) is None:
        structure, repaired = labelled.prepared()
        fit = fit_template(template, structure, method)
        facts = (
            fit.symmetry,
            accuracy(fit, template.mesh.faces, structure.mask),
            repaired,
            structure.mask.voxel_sizes[0],
        )
        kept = fit.points.astype(np.float32), fit.history.astype(np.float32), *map(np.array, facts)
        save_batch(folder / labelled.file_name, kept)
    return tuple(kept[1:])


def load_points(files: list[Place]) -> np.ndarray:
    batches = [load_batch(file) for file in files]
    if lost := [file for file, batch in zip(files, batches, strict=True) if batch is None]:
        raise InputError(f"{lost[0]} was deleted or damaged during the run. Run the study again.")
    return np.array([batch[0] for batch in batches if batch is not None])
