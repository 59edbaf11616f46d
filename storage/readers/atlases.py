"""An atlas: an image of whole numbers, and the names that go with them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from neurocohort.storage.errors import InputError, Note, listed
from neurocohort.storage.readers.cells import fold
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.readers.tables import read_table
from neurocohort.storage.readers.text import read_text

MAX_NAMES_BYTES = 2**24
ALIASES = "atlas-aliases"  # the code of a note

# FreeSurfer's colour table and FSLeyes' (colours after or before the name), ITK-SNAP's, and plain "number name".
_COLOUR = r"(?:\s+[\d.]+){3,6}"
_LIST_LINE = re.compile(rf'(\d{{1,9}})(?:{_COLOUR}\s+"?(.*?)"?|\s+(.*?)(?:{_COLOUR})?)')
_LONGEST_LINE = 500
_ABBREVIATED = re.compile(r"(?![A-Z]?[a-z]+ )\S+ \S+")


class Atlas(NamedTuple):
    labels: np.ndarray  # (x, y, z); 0 is no region
    affine: np.ndarray
    names: dict[int, str]
    notes: list[Note]

    @property
    def contents(self) -> tuple[object, ...]:
        """All that a store's key has to stand for."""
        return self.labels, self.affine, sorted(self.names.items())


def read_atlas(image_path: Path, names_path: Path | None) -> Atlas:
    image = open_image(image_path)
    if image.volumes != 1:
        raise InputError(f"{image.path} has {image.volumes} volumes. Give a probabilistic atlas's `maxprob` image.")
    values = np.nan_to_num(image.read()[..., 0], posinf=0, neginf=0)
    labels = np.rint(values)
    if np.abs(values - labels).max() > 0.01 or not labels.any():
        raise InputError(
            f"{image.path} is not an image of labels: it should hold a whole number for each region. "
            "If it was resampled, do that again by nearest neighbour."
        )
    notes = list(image.notes)
    names = read_names(names_path, notes) if names_path else {}
    return Atlas(labels, image.grid.affine, names, notes)


def read_names(path: Path, notes: list[Note]) -> dict[int, str]:
    """Read FSL's XML, a table with the columns ``index`` and ``name``, or a list of a number and a name a line."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods"):
        entries = _from_table(path, notes)
    else:
        text = read_text(path, notes, limit=MAX_NAMES_BYTES).lstrip()
        if text.startswith("<"):
            entries = _from_xml(path, text)
        else:
            entries = _from_table(path, notes) if fold(text[:5]) == "index" else _from_list(path, text)
    aliases: dict[int, list[str]] = {}
    for number, text in entries:
        name = " ".join(text.split())
        if name and name not in aliases.get(number, ()):
            aliases.setdefault(number, []).append(name)
    if not aliases:
        raise InputError(f"{path} names no label.")
    several = [f"{number} ({' or '.join(names)})" for number, names in aliases.items() if len(names) > 1]
    if 2 * len(several) > len(aliases):
        raise InputError(f"{path} gives most labels several names: {listed(several, 3)}. Keep one list of them.")
    if several:
        notes.append(Note(str(path), f"has several names for label {listed(several)}; the first is used.", ALIASES))
    return {number: names[0] for number, names in aliases.items()}


def _from_table(path: Path, notes: list[Note]) -> Iterator[tuple[int, str]]:
    table = read_table(path, id_column="index", hint="It needs the columns `index` and `name`.")
    notes += table.notes
    for line, number, name in zip(table.lines, table.numbers("index"), table.column("name"), strict=True):
        if not number.is_integer():
            raise InputError(f"{path}, line {line}: `index` should be a whole number.")
        yield int(number), name


def _from_xml(path: Path, text: str) -> Iterator[tuple[int, str]]:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which an atlas does not need. Take them out.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not readable XML ({error}).") from None
    # In these, an index counts the volumes of the 4-D image from 0, and the image of likeliest labels holds one more.
    shift = root.findtext("header/type", "").strip().casefold().startswith(("probab", "statistic"))
    for label in root.iter("label"):
        if not re.fullmatch(r"\d{1,9}", index := label.get("index", "").strip()):
            raise InputError(f"{path}: each <label> needs a whole number as its attribute `index`, as in FSL.")
        yield int(index) + shift, label.text or ""


def _from_list(path: Path, text: str) -> Iterator[tuple[int, str]]:
    entries = []
    for line in text.splitlines():
        if (line := " ".join(line.split())) and not line.startswith("#"):
            if len(line) > _LONGEST_LINE or not (found := _LIST_LINE.fullmatch(line)):
                raise InputError(f"{path}: the line {line[:60]!r} should be a label's number, then its name.")
            entries.append((int(found[1]), found[2] or found[3] or ""))
    # MRtrix's tables have an abbreviation before each name. Unlike "Left" or "L", it belongs to one label.
    words = {(number, word) for number, name in entries for word in name.split()}
    are_unique = len(words) == len({word for _, word in words})
    is_abbreviated = are_unique and all(_ABBREVIATED.fullmatch(name) for _, name in entries)
    return ((number, name.split()[1] if is_abbreviated else name) for number, name in entries)
