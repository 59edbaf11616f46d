"""The path patterns that find a file for most subjects."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from neurocohort.jobs.cli.init.tables import People
from neurocohort.jobs.validation.scans.bids import IMAGE
from neurocohort.jobs.validation.scans.join import parts_of
from neurocohort.storage.readers.images import find_image

_DATE = re.compile(r"\d{4}[-_.]?\d\d[-_.]?\d\d")
_LONGEST_PREFIX = 8  # letters that a program puts before an id, as SPM's smwp1

Files = dict[str, str]  # by subject


def path_patterns(folder: Path, people: People, files: Sequence[str]) -> dict[str, Files]:
    """Of patterns that find the same files, a column of paths goes first, and one with a wildcard last."""
    ids = set(people.ids)
    by_id = _by_id(files, ids)
    patterns = [*_by_column(folder, people), *by_id.items(), *_with_wildcards(by_id)]
    kept: dict[str, Files] = {}
    taken: set[Path] = set()
    for pattern, own in sorted(patterns, key=lambda pair: -len(pair[1])):
        if 2 * len(own) >= len(ids) and taken.isdisjoint(paths := {folder / file for file in own.values()}):
            kept[pattern] = own
            taken |= paths
    return kept


def _by_column(folder: Path, people: People) -> Iterator[tuple[str, Files]]:
    for column in people.table.unique_names[:1000]:
        cells = zip(people.ids, people.table.column(column), strict=True)
        files = {subject: cell for subject, cell in cells if IMAGE.search(cell)}
        if files and find_image(folder / next(iter(files.values())).replace("\\", "/")):
            yield f"{{{column}}}", files


def _by_id(files: Sequence[str], ids: set[str]) -> dict[str, Files]:
    """Give each pattern that an id makes of a path, also with leading zeros that the table has lost."""
    exact = {name.removeprefix("sub-"): name for name in ids} | {name: name for name in ids}
    patterns: dict[str, Files] = {}
    for file in (file for file in files if not set("{}*") & set(file)):
        # The first in the path, as later numbers are those of visits and runs; a whole word before the end of one.
        parts = list(parts_of(file))
        ends = (part[start:] for part in parts for start in range(1, _LONGEST_PREFIX))
        for text in chain(re.findall("sub-[A-Za-z0-9]+", file), parts, ends):
            fields = {"{id}": exact.get(text)}
            if text.isdigit() and str(int(text)) in ids:
                fields[f"{{id:0{len(text)}}}"] = str(int(text))
            if not any(fields.values()):
                continue
            # The folders of a subject's series are named by the scanner, and dcm2niix searches them all.
            file = file[: file.index("/", file.index(text))] if file.endswith("/") else file
            before = "(?<![A-Za-z0-9])" if text in parts else ""
            for field, subject in fields.items():
                if subject:
                    pattern = re.sub(rf"{before}{re.escape(text)}(?![A-Za-z0-9])", field, file)
                    patterns.setdefault(re.sub(r"\.nii$", ".nii.gz", pattern), {})[subject] = file
            break
    return patterns


def _with_wildcards(patterns: dict[str, Files]) -> Iterator[tuple[str, Files]]:
    """Join the patterns that differ in a word or in their folders, as by group or date, if nobody has two of them."""
    alike: dict[str, list[Files]] = {}
    for pattern, files in patterns.items():
        words = set(re.findall("[A-Za-z0-9]+", re.sub(r"{.*?}|\..*", " ", pattern)))
        wild = [re.sub(rf"(?<![A-Za-z0-9{{:]){word}(?![A-Za-z0-9])", "*", pattern) for word in sorted(words)]
        for text in dict.fromkeys([*wild, re.sub(r"(?<![^/])[^/{}]+/", "*/", pattern), _DATE.sub("*", pattern)]):
            alike.setdefault(text, []).append(files)
    for pattern, parts in alike.items():
        if len(parts) > 1 and max(Counter(subject for files in parts for subject in files).values()) == 1:
            yield pattern, {subject: file for files in parts for subject, file in files.items()}
