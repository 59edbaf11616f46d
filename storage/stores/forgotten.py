"""Whom an output has been told to forget. It keeps salted hashes, as it may not hold their ids."""

import json
import secrets
from collections.abc import Iterable
from dataclasses import dataclass

from neurocohort.storage.places import Place, read_file, remove, write_file
from neurocohort.storage.readers.ids import other_spelling
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.output import Output


@dataclass(frozen=True)
class Forgotten:
    """``name in forgotten`` holds for a scan's id, with or without `sub-`."""

    salt: str = ""
    hashes: frozenset[str] = frozenset()

    @classmethod
    def of(cls, out: Output) -> "Forgotten":
        if not (content := read_file(_file(out))):
            return cls()
        stored = json.loads(content)
        return cls(stored["salt"], frozenset(stored["hashes"]))

    def __contains__(self, subject: object) -> bool:
        if not self.hashes:
            return False
        # FreeSurfer keeps the slash of a subject's folder.
        name = str(subject).removesuffix("/")
        return not self.hashes.isdisjoint(_hashes(self.salt, [name, other_spelling(name)]))

    def adding(self, subjects: Iterable[str]) -> "Forgotten":
        salt = self.salt or secrets.token_hex(16)
        return Forgotten(salt, self.hashes | _hashes(salt, subjects))

    def without(self, subjects: Iterable[str]) -> "Forgotten":
        spellings = [spelling for name in subjects for spelling in (name, other_spelling(name))]
        return Forgotten(self.salt, self.hashes - _hashes(self.salt, spellings))

    def save(self, out: Output) -> None:
        if self.hashes:
            write_file(_file(out), json.dumps({"salt": self.salt, "hashes": sorted(self.hashes)}).encode())
        else:
            remove(_file(out))


def _hashes(salt: str, subjects: Iterable[str]) -> set[str]:
    return {key_of(salt, subject) for subject in subjects}


def _file(out: Output) -> Place:
    return out.records / "forgotten.json"
