"""What in a feature table would hand a classifier its answer."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.validation.participants import Participants
from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.feature_tables import FeatureTable


def refuse_labels_as_features(study: Study, path: Path, table: FeatureTable) -> None:
    names = {name.casefold() for name in table.names}
    for key, column in (
        ("group", study.group and study.group.column),
        ("person", study.person),
        ("family", study.family),
    ):
        if column and column.casefold() in names:
            raise InputError(f"{path} has the {key} column `{column}` among its features. Take it out.")


def suspect_features(participants: Participants, path: Path, table: FeatureTable) -> Iterator[Note]:
    """Name what would leak: rows that were entered twice, and columns that are the diagnosis by another name."""
    owners: dict[bytes, list[str]] = {}
    for subject, row in zip(participants.ids, table.values, strict=True):
        # A few coarse values can be the same by chance.
        if len(np.unique(row)) > 3:
            owners.setdefault(row.tobytes(), []).append(subject)
    if copies := [" = ".join(same) for same in owners.values() if len(same) > 1]:
        yield Note(
            str(path),
            f"identical rows ({listed(copies)}). A copy on both sides of a split inflates accuracy.",
            "duplicates",
            "warning",
        )
    if participants.patient is not None and 1 < participants.patient.sum() < len(participants.ids) - 1:
        flat = [np.ptp(table.values[side], axis=0) == 0 for side in (participants.patient, ~participants.patient)]
        if (given_away := flat[0] & flat[1] & (np.ptp(table.values, axis=0) > 0)).any():
            names = listed(np.array(table.names)[given_away])
            yield Note(
                str(path),
                f"{names}: one value in patients and another in controls. Is it the diagnosis?",
                "label-as-feature",
                "warning",
            )
