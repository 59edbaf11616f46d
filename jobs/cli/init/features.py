"""The `table` inputs: wide tables, FreeSurfer's, and the long ones of tractometry."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from neurocohort.jobs.cli.init.columns import design_columns, guess_groups
from neurocohort.jobs.cli.init.layouts import Candidate, Entry, Layout
from neurocohort.jobs.cli.init.long_layouts import long_layouts
from neurocohort.jobs.cli.init.page import QUESTION
from neurocohort.jobs.cli.init.questions import unlike_the_rest
from neurocohort.jobs.cli.init.tables import People
from neurocohort.jobs.config.gaps import GAP, gaps_in
from neurocohort.jobs.validation.feature_leaks import HEAD_SIZE, row_indices
from neurocohort.pipeline.analyses.design.screening import is_demographic
from neurocohort.pipeline.inference.magnitudes import never_zero
from neurocohort.pipeline.inference.missing_codes import sure_codes
from neurocohort.storage.errors import InputError, Problems, listed
from neurocohort.storage.readers.cells import fold
from neurocohort.storage.readers.feature_tables import TableLayout, features_of, holds_text, open_features
from neurocohort.storage.readers.ids import both_spellings, find_id_column, rows_by_id
from neurocohort.storage.readers.tables import Table
from neurocohort.storage.stores.variables import RESERVED

SCALES_WITH_HEAD = "volume", "area"

# FreeSurfer names the id column after the measure: Measure:volume, lh.aparc.thickness.
_FREESURFER = re.compile(r"Measure:(?P<of_aseg>\w+)|(?P<side>[lr]h)\.(?P<atlas>.+)\.(?P<measure>\w+)")
_TOTALS = re.compile(
    rf"{HEAD_SIZE}|brainseg.*|.*(cortex|whitematter|gray|ventriclechoroid)vol|supratentorial.*|maskvol.*|"
    r".*surfaceholes|.*(meanthickness|whitesurfarea).*"
)
# With fewer rows for each id than this, the repeats are slips.
_FEWEST_REPEATS = 1.05
_MOST_COLUMNS_WITH_CODES = 8
_FEWEST_OWN = 8


def table_candidates(
    folder: Path, people: People, tables: Sequence[Table], faults: Problems, *, may_be_own: bool
) -> list[Candidate]:
    """Give the inputs that the ``tables`` could be, or the participants' own, which cannot tell scores from measures.

    Those that are plainly of scans come first. Where none is and there is a choice, the user is asked.
    """
    candidates: list[Candidate] = []
    for table in tables:
        with faults.gather():
            candidates += _inputs_of(folder, table, people)
    candidates.sort(key=lambda candidate: not _is_of_scans(candidate))
    design = design_columns(people.table)
    names = [name for name in _numeric(people.table, people.id) if name not in design] if may_be_own else []
    values = people.table.plain_numbers(names)[0]
    count = (values % 1 > 0).any(axis=0).sum() if candidates else len(names)
    own = {"kind": "table", "path": os.path.relpath(people.table.path, folder)}
    if not faults.found and count >= (_FEWEST_OWN if tables else 1):
        candidates.append(Candidate("features", own, people.ids, (), values))
    if not candidates:
        return []
    first, *rest = candidates
    is_open = not _is_of_scans(first) and any(other.entry["path"] != first.entry["path"] for other in rest)
    if first.entry is own or is_open:
        hint = "If none is, use another of the inputs." if rest else f"These hold numbers: {listed(names, 20)}."
        question = (
            f"{QUESTION}Which columns of {first.entry['path']} are measured from the scans? List their names, or "
            f'patterns such as "lh_*" or "*", under `columns`, and no clinical score. {hint}'
        )
        first = first._replace(entry=first.entry | {"columns": [GAP]}, remarks=(*first.remarks, question))
    return [first, *rest]


def _inputs_of(folder: Path, table: Table, people: People) -> Iterator[Candidate]:
    """Give the inputs that a table could be: for a long one, one for each measure."""
    entry: Entry = {"kind": "table", "path": table.path.relative_to(folder).as_posix()}
    name = as_name(table.path.name.removesuffix(".gz").rpartition(".")[0])
    if both_spellings(people.ids).intersection(table.header):
        # Reading it tells if it lacks a header, or is transposed.
        open_features(table.path, TableLayout(), people.id, people.ids)
    if not (id_column := find_id_column(table, people.ids, people.id)):
        return
    rows = rows_by_id(table, id_column, people.ids)
    if 2 * len(rows.keys() & people.ids) < min(len(set(people.ids)), len(rows)):
        return
    if {"landmark", "x", "y"} <= set(map(fold, table.header)):
        yield Candidate(name, entry | {"kind": "landmarks"}, list(rows))
        return
    entry |= {"id": id_column} if fold(id_column) != fold(people.id) or _FREESURFER.fullmatch(id_column) else {}
    guesses: list[tuple[str, Entry, list[str]]] = [(name, entry, [])]
    if len(table.rows) >= _FEWEST_REPEATS * len(rows):
        layouts = long_layouts(table, id_column)
        guesses = [(as_name(measure or name), entry | keys, remarks) for measure, keys, remarks in layouts] or guesses
    elif header := _FREESURFER.fullmatch(id_column):
        totals = [column for column in table.header if _TOTALS.fullmatch(column.casefold())]
        name = as_name(header["of_aseg"] or f"{header['side']}_{header['measure']}")
        remark = f"FreeSurfer's totals are left out of the features of `{name}`: {listed(totals, 3)}."
        guesses = [(name, entry | {"drop": totals}, [remark]) if totals else (name, entry, [])]
    elif 2 * len(numbers := _numeric(table, id_column)) < len(table.header) - 1 or (
        len(numbers) < 5 and guess_groups(table)
    ):
        # It is another table of the participants.
        return
    first, *others = (Candidate(name, entry, list(rows), tuple(remarks)) for name, entry, remarks in guesses)
    yield first if gaps_in(first.entry) else _tried(first, table.path, people)
    yield from others


def _is_of_scans(candidate: Candidate) -> bool:
    """Tell a table that plainly holds measures of scans: a long one, FreeSurfer's, or many fractions, as FA is."""
    entry, values = candidate.entry, candidate.features
    is_known = entry["kind"] != "table" or "feature" in entry or _FREESURFER.fullmatch(entry.get("id", ""))
    return bool(is_known or (values is not None and values.shape[1] >= 10 and not (np.abs(values - 0.5) > 0.5).any()))


def _numeric(table: Table, id_column: str) -> list[str]:
    names = [name for name in table.unique_names if name != id_column]
    is_unclear = table.plain_numbers(names)[1]
    return [name for name, unclear in zip(names, is_unclear, strict=True) if not (unclear and holds_text(table, name))]


def _tried(candidate: Candidate, path: Path, people: People) -> Candidate:
    """Read it as `check` will, to find who has data and which values stand for none."""
    entry, remarks = candidate.entry, candidate.remarks
    layout = TableLayout(**{key: value for key, value in entry.items() if key not in ("kind", "path")})
    file = open_features(path, layout, people.id, people.ids)
    try:
        table = features_of(file, having := sorted(file.rows), (), layout)
    except InputError as error:
        # The remedy is a key of the study, which therefore has to be written.
        unsettled = " ".join(["Still to be settled:", *error.problems[:-1][:3], error.problems[-1]])
        return candidate._replace(remarks=(*remarks, unsettled))
    table = table.without(row_indices(table, having))
    values = np.where((table.values == 0) & never_zero(table.values), np.nan, table.values)
    if codes := sure_codes(table.names, table.values):
        for column in np.flatnonzero(np.isin(table.names, list(codes))):
            values[np.isin(values[:, column], codes[table.names[column]]), column] = np.nan
        numbers = sorted(set().union(*codes.values()))
        is_listed = len(codes) > _MOST_COLUMNS_WITH_CODES and not np.isin(values, numbers).any()
        entry = entry | {"missing": numbers if is_listed else codes}
        remarks += (f"{listed(numbers)} is taken to stand for a missing value, in {listed(codes, 5)}.",)
    is_plain = table.names and "feature" not in entry and not _FREESURFER.fullmatch(file.id_column)
    odd = unlike_the_rest(table.names, values) if is_plain else []
    if odd := [name for name in odd if not (is_demographic(name) or name in design_columns(file.table))]:
        entry = entry | {"drop": [GAP]}
        question = f"{listed(odd, 20)} are unlike the other columns of {path.name}. Which are no measures of the scans?"
        remarks += (f"{QUESTION}{question} List them under `drop`, or leave it empty.",)
    has_data = ~np.isnan(values).all(axis=1)
    return Candidate(candidate.name, entry, np.array(having)[has_data].tolist(), remarks, values[has_data])


def as_name(text: str) -> str:
    name = re.sub("[^a-z0-9]+", "_", text.casefold()).strip("_")[:40] or "features"
    return f"{name}_table" if name in RESERVED else name


def use_freesurfer(layout: Layout, candidates: Sequence[Candidate]) -> None:
    """Take all of FreeSurfer's tables that have the first one's subjects, with an analysis for each measure."""
    for candidate in candidates:
        name, entry = candidate.name, candidate.entry
        header = _FREESURFER.fullmatch(entry.get("id", ""))
        if not header or set(candidate.subjects) < set(layout.subjects) or layout.inputs.get(name, entry) is not entry:
            continue
        layout.remarks += candidate.remarks if name not in layout.inputs else ()
        layout.inputs[name] = entry
        measure = header["of_aseg"] or header["measure"]
        layout.measures.setdefault(measure, []).append(name)
        sizes = [total for total in entry.get("drop", ()) if re.fullmatch(HEAD_SIZE, total.casefold())]
        if measure in SCALES_WITH_HEAD and sizes:
            layout.head_size = layout.head_size or sizes[0]
