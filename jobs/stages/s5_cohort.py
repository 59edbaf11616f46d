"""Stage 5, the cohort store: every subject's measures in the common space, with the mask and the labels."""

from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.cohort.common_space import CommonSpace
from neurocohort.jobs.stages.cohort.mask import VERSION as MASK_VERSION
from neurocohort.jobs.stages.cohort.mask import cohort_mask
from neurocohort.jobs.stages.cohort.partial import PartialCohort
from neurocohort.jobs.stages.cohort.shared_images import atlas_on, described_image, is_free
from neurocohort.jobs.stages.cohort.skeleton import prepare_skeleton
from neurocohort.jobs.stages.s1_preprocess import Preprocessed
from neurocohort.jobs.stages.s3_register import Registered
from neurocohort.jobs.stages.s4_quality import Quality
from neurocohort.jobs.validation.identifiers import without_ids
from neurocohort.jobs.validation.missing_codes import is_vouched_for
from neurocohort.jobs.validation.selection import analysed_columns
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.analyses.design.screening import CHECKED
from neurocohort.pipeline.datasets import ATLAS, BACKGROUND, COVERAGE, IN_ALL, IN_SOME
from neurocohort.storage.errors import DamagedError, Note
from neurocohort.storage.readers.images import open_map
from neurocohort.storage.stores.attributes import provenance, read_attrs
from neurocohort.storage.stores.datasets import load_cohort_labels, open_store, write_dataset
from neurocohort.storage.stores.keys import file_marks, key_of, versioned
from neurocohort.storage.stores.output import COHORT_MAPS, STORES, Output
from neurocohort.storage.stores.subject_stores import read_volume
from neurocohort.storage.stores.variables import ALL_COVARIATES, COLUMN, MOTION, NATIVE, WHOLE_SCAN
from neurocohort.storage.writers.exports import Exports

VERSION = 3


def assemble(
    subjects: Preprocessed, registered: Registered, quality: Quality, workers: Workers
) -> tuple[xr.Dataset, list[Note]]:
    """Bring the cohort store up to date, and give all of it but the measures.

    ``attrs["parts"]`` has a key for each variable, so that a result is only out of date if what it used has changed.
    """
    validated, digests, transforms = subjects.validated, subjects.digests, registered.transforms
    study, participants, out = validated.study, validated.participants, validated.study.out
    space, rule = _common_space(validated), study.mask_rule
    layout = space and (space.shape, space.affine, space.aligned, study.space.smooth, study.space.unscanned)
    gaps = {subject: (names, quality.gaps_key) for subject, names in quality.gaps.items()}

    def key_for(subject: str, maps: object) -> str:
        return versioned(key_of(maps, transforms.get(subject, {}).get("key"), layout, gaps.get(subject)), VERSION)

    row_keys, skeleton = [key_for(subject, own) for subject, own in digests.items()], None
    if space and (fa := study.skeleton_from):
        fa_keys = {subject: key_for(subject, own[fa]) for subject, own in digests.items()}
        skeleton = prepare_skeleton(study, space, fa_keys, quality.gaps, workers)
        row_keys = [key_of(each, skeleton.attrs["key"]) for each in row_keys]
    else:
        out.ledger(STORES).remove([out.skeleton])
    settings = study.model_dump(include={"group", "site", "person", "family", "covariates", "inputs", "space"})
    settings = without_ids(settings, participants)
    settings["mask"] = rule and rule.model_dump(include={"path"} if rule.path else {"measure", "above"})
    mask_files = file_marks(open_map(study.locate(rule.path)).files) if rule and rule.path else None
    tables = {name: (table.names, table.values) for name, table in validated.tables.items()}
    key = key_of(participants.ids, participants.labels, row_keys, tables, settings, mask_files, list(study.measures))
    motion = np.array([subjects.quality.get(subject, {}).get(MOTION, np.nan) for subject in participants.ids])
    if np.isfinite(motion).any():
        key = key_of(key, motion)
    if native := _native_parts(subjects):
        key = key_of(key, native)

    if columns := analysed_columns(participants):
        key = key_of(key, columns)
    if atlas := space and is_free(ATLAS, study) and study.read_atlas():
        key = key_of(key, *atlas.contents)
    if left_out := len(participants.whole.rows) - len(participants.ids):
        key = key_of(key, left_out)
    key, earlier = versioned(key, VERSION, MASK_VERSION), _earlier(out, workers)
    if earlier.attrs.get("key") != key or "parts" not in earlier.attrs:
        dataset, draft = _labelled(validated, columns), PartialCohort(validated, row_keys, quality.gaps)
        dataset.attrs = provenance(key=key, settings=settings, seed=study.seed) | {"notes": []}
        dataset.attrs["prepared"] = {**subjects.steps, "registered_by": study.registered_by}
        dataset.attrs |= {"left_out": left_out, "fitted_shells": subjects.shells.most_common()}
        if transforms and (built_from := read_attrs(out.template).get("subjects")):
            dataset.attrs["template_scans"] = [len(built_from), len(set(built_from) - set(participants.ids))]
        if space:
            mask_key = key_of(participants.ids, row_keys, settings["mask"], mask_files, MASK_VERSION)
            dataset.attrs |= {"affine": space.affine.tolist(), "mask_key": mask_key}
            dataset["row_key"] = "subject", row_keys
            try:
                _add_images(dataset, earlier, validated, space, draft, workers)
            except DamagedError as error:
                workers.say(f"Note: {error.what} The cohort is built anew.")
                draft.discard()
                _add_images(dataset, xr.Dataset(), validated, space, draft, workers)
            if atlas:
                dataset[ATLAS] = atlas_on(space.grid, atlas)
        if skeleton is not None:
            dataset[BACKGROUND] = described_image(BACKGROUND, skeleton["mean_fa"].values)
            dataset.attrs["skeleton"] = skeleton.attrs["settings"] | {"key": skeleton.attrs["key"]}
        if MOTION not in dataset and MOTION not in study.inputs and np.isfinite(motion).any():
            dataset[MOTION] = "subject", motion
        if transforms:
            dataset["template_correlation"] = "subject", [t["template_correlation"] for t in transforms.values()]
        dataset.attrs["parts"] = _parts(subjects, dataset, transforms, gaps) | native
        dataset.attrs["parts"] |= {COLUMN + name: key_of(values) for name, values in columns.items()}
        draft.clear_labels()
        write_dataset(dataset, draft.store, kind="cohort")
        draft.publish()
    cohort = load_cohort_labels(out.cohort)
    exports = Exports(out, COHORT_MAPS)
    if space:
        exports.image("mask", cohort["mask"].values, space.affine, dtype="uint8")
    if transforms:
        exports.image("template", *read_volume(out.template, "template"))
    if skeleton is not None:
        exports.image("mean_fa", skeleton["mean_fa"].values, skeleton.attrs["affine"])
    exports.save()
    notes = [Note(source, text, "mask", *rest[1:]) for source, text, *rest in cohort.attrs["notes"]]
    return cohort, notes


def _earlier(out: Output, workers: Workers) -> xr.Dataset:
    try:
        return load_cohort_labels(out.cohort) if read_attrs(out.cohort) else xr.Dataset()
    except DamagedError as error:
        workers.say(f"Note: {error.what} It is built anew.")
        return xr.Dataset()


def _common_space(validated: ValidatedStudy) -> CommonSpace | None:
    study = validated.study
    if validated.aligned_grid:
        shape, affine = validated.aligned_grid
    elif study.skeleton_path:
        shape, affine = open_map(study.skeleton_path).grid
    elif study.registered_by:
        template = open_store(study.out.template)
        shape, affine = template["template"].shape, np.array(template.attrs["affine"])
    else:
        return None
    return CommonSpace(shape, affine, study.aligned_measures, study.space)


def _labelled(validated: ValidatedStudy, columns: dict[str, np.ndarray]) -> xr.Dataset:
    labels = validated.participants.labels | {n: each for n, each in columns.items() if validated.study.can_store(n)}
    variables: dict[str, Any] = {name: ("subject", values) for name, values in labels.items()}
    coords: dict[str, Any] = {"subject": validated.participants.ids}
    for name, table in validated.tables.items():
        variables[name], coords[f"{name}_feature"] = (("subject", f"{name}_feature"), table.values), table.names
    for name in variables:
        if is_vouched_for(validated.study, name, validated.tables):
            variables[name] = *variables[name], {CHECKED: True}
    return xr.Dataset(variables, coords)


def _add_images(
    dataset: xr.Dataset,
    earlier: xr.Dataset,
    validated: ValidatedStudy,
    space: CommonSpace,
    draft: PartialCohort,
    workers: Workers,
) -> None:
    """Write the images to the draft, and put their mask into the dataset."""
    draft.write_images(space, earlier["row_key"].values.tolist() if "row_key" in earlier else [], workers)
    if earlier.attrs.get("mask_key") == dataset.attrs["mask_key"]:
        mask, notes = earlier["mask"].values, earlier.attrs["notes"]
        has_gaps = COVERAGE in earlier and is_free(COVERAGE, validated.study)
        coverage = earlier[COVERAGE].values if has_gaps else IN_ALL * mask
    else:
        notes = []
        with workers.stage("Mask"):
            mask, coverage = cohort_mask(validated, draft.store, space.grid, notes)
    dataset["mask"], dataset.attrs["notes"] = (("x", "y", "z"), mask), notes
    if (coverage == IN_SOME).any() and is_free(COVERAGE, validated.study):
        dataset[COVERAGE] = described_image(COVERAGE, coverage)


def _native_parts(subjects: Preprocessed) -> dict[str, str]:
    validated, study, digests = subjects.validated, subjects.validated.study, subjects.digests
    if not any(analysis.is_native for analysis in study.analyses.values()):
        return {}
    images = [*study.image_measures, *(study.structures.keys() & study.images.keys())]
    parts = {NATIVE + name: key_of([each[name] for each in digests.values()]) for name in images}
    parts |= {NATIVE + name: key_of(each.names, each.points) for name, each in validated.landmarks.items()}
    return parts | {WHOLE_SCAN: key_of(list(subjects.scan_keys.values()))}


def _parts(subjects: Preprocessed, dataset: xr.Dataset, transforms: dict[str, Any], gaps: object) -> dict[str, str]:
    validated, study, digests = subjects.validated, subjects.validated.study, subjects.digests
    parts = {name: key_of(values) for name, values in validated.participants.labels.items()}
    parts |= {name: key_of(table.names, table.values) for name, table in validated.tables.items()}
    parts |= {"subject": key_of(validated.participants.ids), ALL_COVARIATES: key_of(list(study.covariates))}
    for name in study.image_measures if study.has_common_space else ():
        moved = (
            [gaps, study.space.unscanned]
            if name in study.aligned_measures
            else [each["key"] for each in transforms.values()]
        )
        parts[name] = key_of([each[name] for each in digests.values()], moved, study.space.smooth)
        parts[name] = versioned(parts[name], VERSION)
        if "skeleton" in dataset.attrs:
            parts[name] = key_of(parts[name], dataset.attrs["skeleton"]["key"])
    if "mask" in dataset:
        parts["mask"] = key_of(dataset["mask"].values, dataset.attrs["affine"])
    if ATLAS in dataset and is_free(ATLAS, study):
        parts[ATLAS] = key_of(dataset[ATLAS].values, dataset[ATLAS].attrs)
    return parts
