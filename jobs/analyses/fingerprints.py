"""Telling whether a model was trained on a scan, by one-way digests that hold no id, group or value."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.storage.stores.keys import fingerprint_of

# Of 20,000 training scans, one matches a new one by chance once in 50 million.
_HEX_DIGITS = 10
# A row with fewer distinct values could be someone else's too, or be found from its digest by trial.
_FEWEST_VALUES = 6


class TrainingSet(NamedTuple):
    salt: str  # so that no digest links two models
    digests: list[str]  # sorted, so that their order tells nothing
    is_complete: bool

    @classmethod
    def of(cls, salt: str, subjects: Iterable[Collection[str]]) -> "TrainingSet":
        subjects = list(subjects)
        return cls(salt, sorted({_salted(salt, each) for own in subjects for each in own}), all(subjects))

    def holds(self, subjects: Iterable[Collection[str]]) -> np.ndarray:
        known = set(self.digests)
        return np.array([any(_salted(self.salt, each) in known for each in own) for own in subjects], dtype=bool)


def _salted(salt: str, fingerprint: str) -> str:
    return hashlib.sha256(f"{salt}{fingerprint}".encode()).hexdigest()[:_HEX_DIGITS]


def fingerprints(
    validated: ValidatedStudy, of_images: Mapping[str, Mapping[str, str]], inputs: Collection[str]
) -> dict[str, list[str]]:
    """Give each subject's for these inputs: those ``of_images``, and those of its rows of tables and landmarks."""
    ids = validated.participants.ids
    found = {who: [each for name, each in of_images.get(who, {}).items() if name in inputs] for who in ids}
    rows = {name: each.values for name, each in validated.tables.items()}
    for name, values in (rows | {name: each.points for name, each in validated.landmarks.items()}).items():
        for who, row in zip(ids, values, strict=True) if name in inputs else ():
            if len(distinct := np.unique(row[np.isfinite(row)])) >= _FEWEST_VALUES:
                found[who].append(fingerprint_of(distinct))
    return found
