"""What a study file says of missing values, held against what its tables have."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from neurocohort.jobs.config.inputs import TableInput
from neurocohort.jobs.config.study import Study
from neurocohort.pipeline.analyses.design.screening import screen_column
from neurocohort.pipeline.errors import CohortError
from neurocohort.pipeline.inference.missing_codes import USUAL_CODES, codes_by_column, lies_among
from neurocohort.pipeline.inference.new_values import Training, unlike_training
from neurocohort.storage.errors import InputError, Note, Problems, listed, nearest_hint
from neurocohort.storage.readers.cells import (
    ColumnCodes,
    Missing,
    fold,
    is_number,
    listed_codes,
    matches,
    numbers_among,
    same_level,
)
from neurocohort.storage.readers.feature_tables import FeatureTable
from neurocohort.storage.readers.landmarks import Landmarks

# More columns than this are given as a pattern in a message.
_MOST_NAMED = 4
# A code of this size is seldom a value of another column.
_LEAST_FAR_CODE = 999


class Declared:
    """The `missing` keys that bear on some columns: the study's, and for features their input's too.

    It gives the remedies that ``screening`` asks for, as keys of the study file.
    """

    def __init__(self, study: Study, entry: TableInput | None = None) -> None:
        self._entry = entry
        self.keys: list[Missing] = [study.missing, *([entry.missing] if entry else [])]
        self._listed = listed_codes(*self.keys)
        self._by_column = ColumnCodes(*self.keys)
        self._has_no_codes = study.declares_missing and study.missing == []
        self._is_all_true = bool(entry and "missing" in entry.model_fields_set and entry.missing == [])
        # In a long table, the column of the values stands for every feature.
        self._value_columns = [entry.value or "value"] if entry and entry.feature else []

    def numbers(self, column: str) -> list[float]:
        """Give the numbers that are codes in a column."""
        codes = self._listed.union(*self._entries(column))
        return [code for code in codes if isinstance(code, float)]

    def is_true(self, column: str, code: float | None = None) -> bool:
        entries = self._entries(column)
        if self._is_all_true or frozenset() in entries:
            return True
        return self._has_no_codes and code is not None and code > 0

    def is_feature(self, column: str) -> bool:
        return bool(self._entry and fold(column) in map(fold, self._entry.columns))

    def as_missing(self, columns: Sequence[str], code: float) -> str:
        # With every digit, as it has to equal the cells.
        written = repr(float(code)).removesuffix(".0")
        by_column = self._key(columns, written)
        if abs(code) >= _LEAST_FAR_CODE:
            return f"{self._verb} `missing: [{written}]` or {by_column}"
        return f"{self._verb} {by_column}"

    def as_true(self, columns: Sequence[str]) -> str:
        return f"{self._verb} {self._key(columns, '')}"

    def as_feature(self, columns: Sequence[str]) -> str:
        return f'give the input `columns: ["*", {", ".join(map(_as_yaml, columns))}]`'

    def as_no_feature(self, columns: Sequence[str]) -> str:
        return "list them under the input's `drop`"

    def reject_codes_among_values(self, source: object, columns: Iterable[tuple[str, np.ndarray]]) -> None:
        """Reject a code that is listed for every column, where it is also a true value of one."""
        codes = sorted(code for code in self._listed if isinstance(code, float))
        clashes: dict[float, list[str]] = {}
        for name, values in columns if codes else ():
            for code in codes:
                if lies_among(code, values, self.numbers(name)):
                    clashes.setdefault(code, []).append(f"`{name}`")
        problems = Problems()
        for code, names in clashes.items():
            problems.add(
                f"{source}: `missing` lists {code:g} for every column, but it lies among the true values of "
                f"{listed(names, _MOST_NAMED)}. Give the codes by column, as in `missing: {{COLUMN: [{code:g}]}}`."
            )
        problems.raise_any()

    def reject_odd_numbers(self, source: object, name: str, values: np.ndarray, who: Sequence[str]) -> None:
        """Reject a covariate, target or effect that holds an undeclared code, or values in another unit."""
        with as_input_error(source):
            screen_column(name, values, who, self)

    def reject_unlike_training(
        self, source: object, names: Sequence[str], values: np.ndarray, who: Sequence[str], training: Training
    ) -> None:
        """Reject the cells of new people's (subject, column) that a saved model's training subjects rule out."""
        is_unlike = unlike_training(names, values, training, are_features=self._entry is not None)
        cells = [(row, column) for row, column in np.argwhere(is_unlike) if not self.is_true(names[column])]
        if not cells:
            return
        described = (
            f"`{names[column]}` is {values[row, column]:.8g} for {who[row]} "
            f"(about {training.mean[column]:.3g} in training)"
            for row, column in cells
        )
        columns = list(dict.fromkeys(names[column] for _, column in cells))
        raise InputError(
            f"{source}: {listed(described)}. That looks like a code for a missing value, or another unit. "
            f"Correct it, or {'leave the cell empty' if self._entry else 'take out the row'}. "
            f"If it is a true value, {self.as_true(columns)} in the model's study, and run that again."
        )

    def reject_odd_levels(self, source: object, name: str, labels: np.ndarray) -> None:
        """Reject levels that may be none: 99 beside 1 and 2, or 1 beside M."""
        if self.is_true(name):
            return
        levels = np.unique(labels).tolist()
        numbers = numbers_among(levels)
        is_usual = np.isin(numbers, USUAL_CODES)
        for code in numbers[is_usual & (numbers > 2 * numbers[~is_usual].max(initial=0))].tolist():
            if not self.is_true(name, code):
                raise InputError(
                    f"{source}: {code:g} is a level of `{name}`, and may be a code for a missing value. If it is, "
                    f"write {self._key([name], f'{code:g}')}. If it is a true level, {self.as_true([name])}."
                )
        if any(map(is_number, levels)) and {"male", "female"} & set(map(same_level, levels)):
            raise InputError(
                f"{source}: `{name}` mixes codes and words, which would count as different levels: {listed(levels)}. "
                f"Write each level in one way. If they are all different, {self.as_true([name])}."
            )

    @property
    def _verb(self) -> str:
        return "give the input" if self._entry else "write"

    def _entries(self, column: str) -> list[frozenset[str | float]]:
        return [codes for name in (column, *self._value_columns) for codes in self._by_column.entries_for(name)]

    def _key(self, columns: Sequence[str], code: str) -> str:
        names = columns
        if len(columns) > _MOST_NAMED:
            names = [os.path.commonprefix(columns) + "*"]  # noqa: RUF071 (these are no paths)
        return "`missing: {" + ", ".join(f"{_as_yaml(name)}: [{code}]" for name in names) + "}`"


def is_vouched_for(study: Study, name: str, tables: Mapping[str, FeatureTable]) -> bool:
    """Tell whether the study file states, of a column or a table, that what looks amiss in it is true."""
    any_code = 99
    entry = study.inputs.get(name)
    if not isinstance(entry, TableInput):
        return Declared(study).is_true(name, any_code)
    declared = Declared(study, entry)
    return any(declared.is_true(feature, any_code) or declared.is_feature(feature) for feature in tables[name].names)


def _as_yaml(name: str) -> str:
    return name if re.fullmatch(r"\w[\w .-]*", name) else json.dumps(name, ensure_ascii=False)


@contextmanager
def as_input_error(source: object) -> Iterator[None]:
    """Tell what ``screening`` rejects as a problem of a file."""
    try:
        yield
    except CohortError as error:
        raise InputError(*(f"{source}: {text}" for text in error.args)) from None


def reject_unknown_columns(where: str, missing: Missing, columns: Sequence[str]) -> None:
    """Reject a `missing` key with a column that no table has, as its codes would pass for values."""
    known = set(map(fold, columns))
    for name in missing if isinstance(missing, Mapping) else ():
        if fold(name) not in known and not any(matches(column, name) for column in columns):
            raise InputError(f"{where}: `missing` names `{name}`, which is no column. {nearest_hint(name, columns)}")


def reject_codes_in_landmarks(source: object, landmarks: Landmarks, ids: Sequence[str]) -> None:
    """Reject a coordinate such as -999, far from where the other subjects have that landmark."""
    coordinates = landmarks.points.reshape(len(ids), -1)
    for code, columns in codes_by_column([""] * coordinates.shape[1], coordinates).items():
        if code.is_sure and abs(code.value) >= _LEAST_FAR_CODE:
            whose = listed(np.array(ids)[(coordinates[:, columns] == code.value).any(axis=1)])
            raise InputError(
                f"{source}: a coordinate is {code.value:g} for {whose}, which looks like a code for a missing value. "
                "Add the landmark's place, or list those subjects under `exclude`."
            )


def check_codes(
    source: object, names: Sequence[str], values: np.ndarray, who: Sequence[str], *, is_declared: bool = False
) -> list[Note]:
    """Look over (subject, column) of the new people that a saved model scores, for codes that its study lacked.

    They may be too few to tell a code from a value, so only a usual code that can be no value is rejected here; others
    are left to ``reject_unlike_training``. If the study ``is_declared`` to have all its codes, positive ones stand.
    """
    problems = Problems()
    notes = []
    for code, columns in codes_by_column(names, values).items():
        rows = np.flatnonzero((values[:, columns] == code.value).any(axis=1)).tolist()
        where = listed((f"`{names[column]}`" for column in columns), _MOST_NAMED)
        text = (
            f"{where} is {code.value:g} for {listed(who[row] for row in rows)}, which "
            f"{'looks like' if code.is_sure else 'may be'} a code for a missing value. If so, leave those cells empty."
        )
        if code.is_sure and code.value in USUAL_CODES and not (is_declared and code.value > 0):
            problems.add(f"{source}: {text}")
        else:
            notes.append(Note(str(source), text, "missing-code", "warning"))
    problems.raise_any()
    return notes
