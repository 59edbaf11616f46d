"""What the last run assumed or set aside: as text for people, and with levels and codes for programs."""

import json
from collections.abc import Sequence

from neurocohort.storage.errors import Note
from neurocohort.storage.places import read_file, write_file
from neurocohort.storage.stores.output import Output


def save_notes(out: Output, notes: Sequence[Note]) -> None:
    write_file(out.notes.with_suffix(".json"), json.dumps([note._asdict() for note in notes], indent=1).encode())
    write_file(out.notes, "".join(f"{note}\n" for note in notes).encode())


def load_notes(out: Output) -> list[Note]:
    """Where there is only the text, as release 0.1 left it, no note is passed over: each counts as a warning."""
    try:
        return [Note(**note) for note in json.loads(read_file(out.notes.with_suffix(".json")) or b"")]
    except (ValueError, TypeError):
        lines = (read_file(out.notes) or b"").decode().splitlines()
        return [Note(source, text, "unknown", "warning") for source, _, text in (x.partition(": ") for x in lines)]
