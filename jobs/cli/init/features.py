"""Guessing the `table` inputs: wide tables, FreeSurfer's, and the long ones of tractometry."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from neurocohort.jobs.cli.init.codes import sure_codes
from neurocohort.jobs.cli.init.columns import guess_groups
from neurocohort.jobs.cli.init.layouts import Candidate, Layout
from neurocohort.jobs.cli.init.tables import FREESURFER, Found
from neurocohort.jobs.validation.feature_leaks import HEAD_SIZE, row_indices
from neurocohort.pipeline.inference.magnitudes import never_zero
from neurocohort.pipeline.measure_names import is_fa
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.readers.cells import fold
from neurocohort.storage.readers.feature_tables import TableLayout, features_of, holds_text, open_features
from neurocohort.storage.readers.ids import INDEX_NAME, count_shared
from neurocohort.storage.readers.tables import Table
from neurocohort.storage.stores.variables import RESERVED

_TOTALS = re.compile(
    rf"{HEAD_SIZE}|brainseg.*|.*(cortex|whitematter|gray|ventriclechoroid)vol|supratentorial.*|maskvol.*|"
    r".*surfaceholes|.*(meanthickness|whitesurfarea).*"
)
_POSITION = re.compile(
    r"(node|section|point|position|segment|slice|disk|vertex|tract|bundle|roi|label|region)s? ?(id|index|nr)?"
)
# Columns that say what a row's value is, each with the value to prefer.
_CHOICES = {
    r"metrics?|measures?|scalars?|variable": "fa",
    r"stats?|statistics?": "mean",
    r"(session|ses|visit) ?(id)?": "",
}
_FEWEST_OWN = 8
_SCALES_WITH_HEAD = "volume", "area"


def table_inputs(folder: Path, found: Found, people: Found) -> Iterator[Candidate]:
    """Give the inputs that a table could be: for a long one, one for each measure."""
    table, ids = found.table, people.ids
    if 2 * (shared := count_shared(found.ids, ids)) < min(len(set(ids)), len(set(found.ids))) or not shared:
        return
    entry: dict[str, Any] = {"kind": "table", "path": table.path.relative_to(folder).as_posix()}
    name = _as_name(table.path.name.removesuffix(".gz").rpartition(".")[0])
    if {"landmark", "x", "y"} <= set(map(fold, table.header)):
        yield Candidate(name, entry | {"kind": "landmarks"}, dict.fromkeys(found.ids, entry["path"]))
        return
    entry |= {"id": found.id} if fold(found.id) != fold(people.id) or FREESURFER.fullmatch(found.id) else {}
    if len(set(found.ids)) < len(found.ids):
        # Without a layout, it is a wide table whose faults reading it will name.
        guesses = [(name, entry | keys) for name, keys in long_layouts(table, found.id)] or [(name, entry)]
    elif header := FREESURFER.fullmatch(found.id):
        totals = [column for column in table.header if _TOTALS.fullmatch(column.casefold())]
        name = _as_name(header["of_aseg"] or f"{header['side']}_{header['measure']}")
        guesses = [(name, entry | ({"drop": totals} if totals else {}))]
    else:
        # Another table of the participants has no features.
        numbers = [column for column in table.header if column != found.id and not holds_text(table, column)]
        is_of_people = 2 * len(numbers) < len(table.header) - 1 or (guess_groups(table) and len(numbers) < 5)
        guesses = [] if is_of_people else [(name, entry)]
    for number, (name, entry) in enumerate(guesses):
        yield Candidate(name, entry, {}) if number else _tried(name, entry, found, ids)


def as_its_own_features(folder: Path, people: Found) -> Iterator[Candidate]:
    """One table may hold the groups and the features alike."""
    table, entry = people.table, {"kind": "table", "path": os.path.relpath(people.table.path, folder)}
    if sum(not holds_text(table, name) for name in table.unique_names) >= _FEWEST_OWN:
        remark = f"Every other number in {table.path.name} is taken as a feature. List clinical scores under `drop`."
        found = _tried("features", entry, people, people.ids)
        yield found._replace(remarks=(*found.remarks, remark))


def _tried(name: str, entry: dict[str, Any], found: Found, ids: Sequence[str]) -> Candidate:
    """Read it as `check` will, to find who has data and which values stand for none."""
    layout = TableLayout(**{key: value for key, value in entry.items() if key not in ("kind", "path")})
    file = open_features(found.table.path, layout, found.id, ids)
    try:
        table = features_of(file, having := sorted(file.rows), (), layout)
    except InputError as error:
        # The remedy is a key of the study, which therefore has to be written.
        unsettled = " ".join(["Still to be settled:", *error.problems[:-1][:3], error.problems[-1]])
        return Candidate(name, entry, dict.fromkeys(file.rows, entry["path"]), (unsettled,))
    table = table.without(row_indices(table, having))
    columns = dict(zip(table.names, table.values.T, strict=True))
    is_absent = np.isnan(table.values) | ((table.values == 0) & never_zero(table.values))
    remarks = []
    if codes := sure_codes(columns):
        entry = entry | {"missing": codes}
        by_column = codes if isinstance(codes, dict) else dict.fromkeys(columns, codes)
        is_coded = np.column_stack([np.isin(values, by_column.get(column, ())) for column, values in columns.items()])
        is_absent |= is_coded
        numbers = listed(f"{code:g}" for code in np.unique(table.values[is_coded]))
        where = listed(np.array(table.names)[is_coded.any(axis=0)], 5)
        remarks.append(f"In {entry['path']}, {numbers} is taken to stand for a missing value. It is in {where}.")
    with_data = np.array(having)[~is_absent.all(axis=1)].tolist()
    return Candidate(name, entry, dict.fromkeys(with_data, entry["path"]), tuple(remarks))


def long_layouts(table: Table, id_column: str | None) -> Iterator[tuple[str, dict[str, Any]]]:
    """Give a name and the keys for each measure of a long table, FA first."""
    ids = table.column(id_column) if id_column else [""] * len(table.rows)
    varying = [
        name
        for name in table.unique_names
        if not INDEX_NAME.fullmatch(fold(name)) and len(set(zip(ids, table.column(name), strict=True))) > len(set(ids))
    ]
    keys = [
        name for name in varying if holds_text(table, name) or _POSITION.fullmatch(fold(name)) or _preferred(name) == ""
    ]
    values, where, metric = [name for name in varying if name not in keys], {}, None
    for name in keys:
        if (word := _preferred(name)) is not None:
            where[name] = sorted(
                set(table.column(name)), key=lambda cell: (word not in re.split("[^a-z]+", cell.casefold()), cell)
            )
            metric = name if word == "fa" else metric
    if not (feature := [name for name in keys if name not in where]):
        return
    chosen = {name: cells[:1] for name, cells in where.items()}
    values.sort(
        key=lambda name: (
            not is_fa(name),
            fold(name) not in ("value", "mean", "average"),
            "md" not in fold(name).split(),
        )
    )
    for value, level in [(each, None) for each in values] if not metric else product(values[:1], where[metric]):
        own = chosen | ({str(metric): [level]} if level else {})
        yield _as_name(level or value), {"feature": feature, "value": value} | ({"where": own} if own else {})


def _preferred(column: str) -> str | None:
    return next((word for pattern, word in _CHOICES.items() if re.fullmatch(pattern, fold(column))), None)


def _as_name(text: str) -> str:
    name = re.sub("[^a-z0-9]+", "_", text.casefold()).strip("_")[:40] or "features"
    return f"{name}_table" if name in RESERVED else name


def use_freesurfer(layout: Layout, candidates: Sequence[Candidate]) -> None:
    """Take all of FreeSurfer's tables that have the first one's subjects, with an analysis for each measure."""
    for each in candidates:
        header = FREESURFER.fullmatch(each.entry.get("id", ""))
        if (
            not header
            or each.files.keys() < candidates[0].files.keys()
            or layout.inputs.get(each.name, each.entry) is not each.entry
        ):
            continue
        layout.remarks += each.remarks if each.name not in layout.inputs else ()
        layout.inputs[each.name], measure = each.entry, header["of_aseg"] or header["measure"]
        layout.measures.setdefault(measure, []).append(each.name)
        if totals := each.entry.get("drop"):
            layout.remarks.append(
                f"FreeSurfer's totals are left out of the features of `{each.name}`: {listed(totals, 3)}."
            )
        if measure in _SCALES_WITH_HEAD:
            layout.of_head_size.append(measure)
            layout.head_size = layout.head_size or next(
                (name for name in totals or () if re.fullmatch(HEAD_SIZE, name.casefold())), None
            )
