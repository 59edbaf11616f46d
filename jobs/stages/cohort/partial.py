"""The cohort store while it is being built. It outlasts a run that dies, and the next adds the rows that it lacks."""

from collections.abc import Mapping, Sequence

from neurocohort.jobs.execution.per_subject import for_subjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.cohort.common_space import CommonSpace
from neurocohort.jobs.stages.cohort.skeleton import read_skeleton
from neurocohort.jobs.stages.cohort.subject_maps import stored_maps
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.storage.places import Place, keep_only, names_in, remove, write_file
from neurocohort.storage.stores.atomic import publish
from neurocohort.storage.stores.cohort_rows import carry_rows, create_rows, write_row
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.output import STORES, Output
from neurocohort.storage.stores.store_files import METADATA


class PartialCohort:
    def __init__(
        self, validated: ValidatedStudy, row_keys: Sequence[str], gaps: Mapping[str, dict[str, float]]
    ) -> None:
        """``gaps`` are each subject's aligned maps with holes, and the width of their rims in mm."""
        self._validated, self._row_keys, self.gaps, study = validated, row_keys, gaps, validated.study
        self._out, self._measures = study.out, study.measures_for(study.image_measures)
        self._folder = self._out.work / "cohort" / key_of(row_keys)
        # A row is marked as done once all of its chunks are written.
        self.store, self._done = self._folder / "draft.zarr", self._folder / "done"

    def write_images(self, space: CommonSpace, earlier_keys: Sequence[str], workers: Workers) -> None:
        """Carry over the rows that the present cohort store has too, and have the workers write the rest."""
        out, measures = self._out, self._measures
        keep_only(self._folder.parent, [self._folder.name])
        if not all((self.store / measure / METADATA).exists() for measure in measures):
            self.discard()
            for measure in measures:
                create_rows(self.store, measure, subjects=len(self._row_keys), shape=space.shape)
        done, earlier = set(names_in(self._done)), {key: row for row, key in enumerate(earlier_keys)}
        carried, wanted = [], {}
        for row, (subject, key) in enumerate(zip(self._validated.participants.ids, self._row_keys, strict=True)):
            if key in earlier:
                carried.append((earlier[key], row))
            elif str(row) not in done:
                wanted[subject] = (
                    out,
                    subject,
                    measures,
                    self.gaps.get(subject, {}),
                    space,
                    self.store,
                    row,
                    self._done,
                )
        for measure in measures if carried else ():
            carry_rows(out.cohort, self.store, measure, carried)
        label = f"Bringing {len(wanted)} of {len(self._row_keys)} subjects into the common space"
        self._validated.raise_failures(*for_subjects(workers, label, _write_subject, wanted)[1])

    def clear_labels(self) -> None:
        """Take out what a run wrote beside the images before it died."""
        keep_only(self.store, self._measures)

    def publish(self) -> None:
        with self._out.ledger(STORES).writing([self._out.cohort]):
            publish(self.store, self._out.cohort)
        self.discard()

    def discard(self) -> None:
        remove(self._done)
        remove(self._folder)


def _write_subject(
    out: Output,
    subject: str,
    measures: list[str],
    gaps: dict[str, float],
    space: CommonSpace,
    draft: Place,
    row: int,
    done: Place,
) -> None:
    brought = stored_maps(out, subject, measures, gaps, space)
    if space.settings.skeleton:
        brought = space.project(brought, read_skeleton(out.skeleton))
    for measure, values in brought:
        write_row(draft, measure, row, values)
    write_file(done / str(row), b"")
