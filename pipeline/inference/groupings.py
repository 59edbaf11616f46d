"""The columns, and the parts of the ids, that could name each scan's person or family."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.dependence import MOST_VISITS
from neurocohort.pipeline.inference.terms import is_age

_SITE_NAME = re.compile(r"(?<![a-z])(site|scanner|cent(re|er)|hospital)", re.IGNORECASE)
_PERSON_NAME = re.compile(r"(person|subj(ect)?|participant|patient|fam(ily)?)[ _-]?(id)?", re.IGNORECASE)
_FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_FEWEST_GROUPS = 6
# Proportions of the scans.
_LARGEST_GROUP = 0.25
_MOST_IN_LARGE_GROUPS = 0.1
_FEWEST_AT_A_SITE = 4


class Grouping(NamedTuple):
    column: str | None  # none for a part of the ids
    labels: np.ndarray  # text, along the scans
    codes: np.ndarray  # number the labels in their natural order; -1 for a scan that is in no small group

    @property
    def is_named_as_persons(self) -> bool:
        return bool(self.column and _PERSON_NAME.fullmatch(self.column))


def site_codes(site: np.ndarray | None, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Number the sites of ``count`` scans: those that are stated, or else those of a column that is named as a site."""
    if site is None:
        site = next((cells for name, cells in columns.items() if _names_sites(name, cells)), np.zeros(count))
    return np.unique(site, return_inverse=True)[1]


def candidate_groupings(ids: Sequence[str], columns: Mapping[str, np.ndarray]) -> list[Grouping]:
    """Give each different way in which ``columns`` or ``ids`` divide the scans into many small groups.

    The columns hold text, which is empty where a cell is missing.
    """
    labelings: list[tuple[str | None, np.ndarray]] = [
        (name, cells)
        for name, cells in columns.items()
        if not _is_amount(name, cells) and not _names_sites(name, cells)
    ]
    labelings += [(None, part) for part in _parts_of_ids(ids)]
    groupings: dict[bytes, Grouping] = {}
    for column, labels in labelings:
        codes = _small_groups(labels)
        if codes is not None:
            _, first_rows, inverse = np.unique(codes, return_index=True, return_inverse=True)
            groupings.setdefault(first_rows[inverse].tobytes(), Grouping(column, labels, codes))
    return list(groupings.values())


def _names_sites(name: str, cells: np.ndarray) -> bool:
    return bool(_SITE_NAME.search(name)) and _FEWEST_AT_A_SITE * len(set(cells)) <= len(cells)


def _is_amount(name: str, cells: np.ndarray) -> bool:
    sample = [cell for cell in cells[:: 1 + len(cells) // 100] if cell]
    return is_age(name) or 2 * sum(bool(_FRACTION.fullmatch(cell)) for cell in sample) > len(sample)


def _parts_of_ids(ids: Sequence[str]) -> Iterator[np.ndarray]:
    """Give each beginning and each end of the ids, cut where a run of digits or of letters ends or starts."""
    spans = [[token.span() for token in _TOKEN.finditer(name)] or [(0, len(name))] for name in ids]
    for count in range(1, max(map(len, spans))):
        beginnings = [name[: tokens[:count][-1][1]] for name, tokens in zip(ids, spans, strict=True)]
        ends = [name[tokens[-count:][0][0] :] for name, tokens in zip(ids, spans, strict=True)]
        for parts in (beginnings, ends):
            if not _are_sites(parts, ids):
                yield np.array(parts)


def _are_sites(parts: Sequence[str], ids: Sequence[str]) -> bool:
    """Tell sites, as in `site2_07` or `Yale_0050557`, from persons, as in `1001-2` or `smith_v2`."""
    if all(_SITE_NAME.fullmatch(part.rstrip("0123456789-_ ")) for part in parts):
        return True
    # A person is known by a number, or else the rest of the id is one of a few names of visits.
    shared = {part for part, count in Counter(parts).items() if count > 1}
    is_numbered = 2 * sum(bool(re.search(r"\d\d", part)) for part in shared) > len(shared)
    rests = [name.replace(part, "", 1) for name, part in zip(ids, parts, strict=True) if part in shared]
    return not is_numbered and 2 * len(set(rests)) > len(rests)


def _small_groups(labels: np.ndarray) -> np.ndarray | None:
    """Give the codes of a ``Grouping``, or None unless nearly all scans are in small groups of which some have several.

    One large group does not count against that: it may be an empty cell, or a code, for having no relatives.
    """
    levels, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    # Where groups are many, they may be larger; but none is a large part of the cohort.
    largest = min(max(MOST_VISITS, (sizes > 1).sum() // 2), _LARGEST_GROUP * len(labels))
    is_small = (levels != "") & (sizes <= largest)
    small = sizes[is_small]
    if len(small) < _FEWEST_GROUPS or small.max() < 2:
        return None
    typical_size = np.average(small, weights=small)
    in_large_groups = np.sort(sizes[~is_small])[:-1].sum()
    if typical_size > len(small) or in_large_groups > _MOST_IN_LARGE_GROUPS * small.sum():
        return None
    order = sorted(range(len(levels)), key=lambda level: _natural_order(levels[level]))
    return np.where(is_small, np.argsort(order), -1)[codes]


def _natural_order(label: str) -> tuple[float, str]:
    """Sort numbers by their value, and `sub-9` before `sub-10`."""
    if re.fullmatch(r"-?\d+(\.\d*)?", label):
        return float(label), ""
    return np.inf, re.sub(r"\d+", lambda digits: digits[0].zfill(20), label)
