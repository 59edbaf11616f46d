"""Rejecting a study that lists a scan twice, or that has repeat scans or relatives and does not say so.

Tables and landmarks are checked with the study file. Images are checked in a run: their raw values once they have been
read, and their voxels in the common space before the first analysis.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.columns import for_identifiers
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.selection import Selection
from neurocohort.pipeline.analyses.design.independence import (
    Identities,
    Remedies,
    check_scans,
    copies_error,
    needs_independence,
)
from neurocohort.pipeline.errors import CohortError
from neurocohort.storage.errors import InputError, Problems
from neurocohort.storage.readers.cells import is_missing
from neurocohort.storage.readers.feature_tables import FeatureTable

# In a table of fewer features, rows that are equal in one of them are alike for that alone.
_FEW_FEATURES = 8


def identities_of(participants: Participants, tables: Iterable[FeatureTable], rows: np.ndarray) -> Identities:
    """Give the columns of the participants table that no analysis compares or predicts, for some ``rows``."""
    study = participants.paths.study
    if study.person or study.family:
        return Identities({}, _remedies(study))
    table = for_identifiers(participants.table.select(rows.tolist()))
    taken = [study.id, *study.columns, *([study.group.column] if study.group else [])]
    taken += [name for features in tables if len(features.names) < _FEW_FEATURES for name in features.names]
    taken = [name.casefold() for name in taken]
    columns = {}
    for name in table.unique_names:
        if name.casefold() not in taken:
            cells = table.column(name)
            gaps = {cell for cell, count in Counter(cells).items() if count > 1 and is_missing(cell, table.codes)}
            columns[name] = np.array(["" if cell in gaps else cell for cell in cells])
    return Identities(columns, _remedies(study))


def _remedies(study: Study) -> Remedies:
    return Remedies(
        copies="List one of each pair under `exclude`, or correct its data.",
        column="If it names the person, write `person: {column}`; likewise `family`, or `site`.",
        no_column="Add a column that names each scan's person or family, and give it as `person` or `family`; "
        "or as `site`, if they only share a scanner.",
        unrelated=f"If each scan is of another, unrelated person, write `person: {study.id}`.",
    )


def check_measures_of_scans(
    participants: Participants,
    tables: Mapping[str, FeatureTable],
    selections: Mapping[str, Selection],
    measures: Iterable[str],
    read: Callable[[str], np.ndarray],
) -> None:
    """Check each of these ``measures`` among the subjects of each of the analyses in ``selections`` that takes it.

    ``read`` gives everyone's (subject, feature) of a measure. It is called once for each measure that is needed, and
    analyses of the same subjects share one check.
    """
    study = participants.paths.study
    problems = Problems()
    for measure in measures:
        subsets = {
            selection.rows.tobytes(): selection
            for name, selection in selections.items()
            if needs_independence(study.analyses[name]) and measure in study.analyses[name].measures
        }
        if not subsets:
            continue
        values = read(measure)
        try:
            for rows, labels, _ in subsets.values():
                check_scans(measure, values[rows], labels, identities_of(participants, tables.values(), rows))
        except CohortError as error:
            problems.add(f"{study.file}: {error}")
    problems.raise_any()


def check_fingerprints(
    study: Study, selections: Mapping[str, Selection], fingerprints: Mapping[str, Mapping[str, str]]
) -> None:
    """Reject diffusion scans and maps whose raw values two persons of an analysis share, before they are registered.

    ``fingerprints`` stand for those values, by subject and then by input.
    """
    for name, (_, labels, _) in selections.items():
        if not needs_independence(study.analyses[name]):
            continue
        person = labels.person_codes
        for input_name, entry in study.images.items():
            if entry.kind != "dwi" and not (entry.kind == "map" and input_name in study.analyses[name].measures):
                continue
            first_rows: dict[str, int] = {}
            pairs = []
            for row, subject in enumerate(labels.ids):
                # Release 0.1 stored no fingerprints.
                first = first_rows.setdefault(fingerprints[subject].get(input_name, subject), row)
                if person[first] != person[row] and not _is_binary(study, subject, input_name):
                    pairs.append((first, row))
            if pairs:
                error = copies_error(f"`{input_name}` has identical images", pairs, labels, _remedies(study))
                raise InputError(f"{study.file}: {error}")


def _is_binary(study: Study, subject: str, name: str) -> bool:
    """Two people's lesion maps may be equal by chance, and empty ones are."""
    from neurocohort.storage.stores.attributes import read_attrs

    return study.images[name].kind == "map" and not read_attrs(study.out.subject(subject))["maps"][name].get("contrast")
