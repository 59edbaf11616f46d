"""What the last run assumed or set aside: as text for people, and with levels and codes for programs."""

import json
from collections.abc import Sequence

from neurocohort.storage.errors import Note
from neurocohort.storage.places import read_file
from neurocohort.storage.stores.output import NOTES, Output


def save_notes(out: Output, notes: Sequence[Note]) -> None:
    with_codes = json.dumps([note._asdict() for note in notes], indent=1)
    text = "".join(f"{note}\n" for note in notes)
    out.ledger(NOTES).replace_all({out.notes_with_codes: with_codes.encode(), out.notes: text.encode()})


def load_notes(out: Output) -> list[Note]:
    """Where there is only the text, as release 0.1 left it, no note is passed over: each counts as a warning."""
    try:
        return [Note(**note) for note in json.loads(read_file(out.notes_with_codes) or b"")]
    except (ValueError, TypeError):
        lines = (read_file(out.notes) or b"").decode().splitlines()
        return [Note(source, text, "unknown", "warning") for source, _, text in (x.partition(": ") for x in lines)]
