"""The record of which files a step has written, and with what content. Nothing else is ever replaced or removed."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import Place, for_each, name_below, read_file, remove, write_file
from neurocohort.storage.stores.store_files import METADATA, holds_arrays, is_store, remove_store

# In place of a checksum: a path that holds nothing, and one that holds something other than a file or a whole store.
_NOTHING = "nothing"
_UNKNOWN = "unknown"
_EMPTY = hashlib.sha256().hexdigest()
# A path that was free or ours when a step began to write it. It is ours, whether or not that step was killed.
_BEGUN = "begun"


@dataclass(frozen=True)
class Ledger:
    """``file`` maps each name below ``root`` to its checksum. That of a store is the checksum of its metadata."""

    root: Place
    file: Place

    @classmethod
    def beside(cls, path: Path, command: str) -> "Ledger":
        """Give the ledger of a command that writes ``path``, and perhaps a few files next to it."""
        return cls(path.parent, path.with_name(f".{path.name}.{command}.json"))

    def paths(self) -> list[Place]:
        """Give all that was written, whatever has become of it since."""
        return [self.root / name for name in self._read()]

    def in_the_way(self, paths: Iterable[Place]) -> list[Place]:
        """Give the paths that hold something of the user's: a file that is not in the ledger, or has been changed."""
        entries = self._read()
        checksums = self._checksums(paths)
        return [path for path, checksum in checksums.items() if not self._is_free(entries, path, checksum)]

    def unchanged(self, paths: Iterable[Place]) -> list[Place]:
        """Give the paths that still hold what was written."""
        entries = self._read()
        checksums = self._checksums(path for path in paths if self._name(path) in entries)
        present = {path: checksum for path, checksum in checksums.items() if checksum != _NOTHING}
        return [path for path, checksum in present.items() if entries[self._name(path)] in (checksum, _BEGUN)]

    def adopt(self, paths: Iterable[Place]) -> None:
        """Enter files as they are now."""
        self._update({self._name(path): checksum for path, checksum in self._checksums(paths).items()})

    @contextmanager
    def writing(self, paths: Collection[Place]) -> Iterator[None]:
        """Let the block, or its workers, write these paths. Raises before it if one of them is the user's."""
        reject_users_files(self.in_the_way(paths))
        self._update({self._name(path): _BEGUN for path in paths})
        yield
        begun = [self.root / name for name, checksum in self._read().items() if checksum == _BEGUN]
        # What a worker on another machine has written may not show here yet.
        whole = {
            path: checksum for path, checksum in self._checksums(begun).items() if checksum not in (_NOTHING, _UNKNOWN)
        }
        self._update({self._name(path): checksum for path, checksum in whole.items()})

    def replace_all(self, contents: Mapping[Place, bytes]) -> None:
        """Make these the step's files, and remove the others that it wrote before."""
        blocked = self.write_all(contents)
        self.remove([path for path in self.paths() if path not in contents])
        reject_users_files(blocked)

    def write_all(self, contents: Mapping[Place, bytes]) -> list[Place]:
        """Write the files whose content is new. Give those that were not written, as a user's file is in the way."""
        entries = self._read()
        current = {}
        outdated: list[Place] = []
        blocked: list[Place] = []
        for path, checksum in self._checksums(contents).items():
            if checksum == hashlib.sha256(contents[path]).hexdigest():
                current[self._name(path)] = checksum
            else:
                (outdated if self._is_free(entries, path, checksum) else blocked).append(path)
        self._update(current)
        with self.writing(outdated):
            list(for_each(lambda path: write_file(path, contents[path]), outdated, at=self.root))
        return blocked

    def remove(self, paths: Collection[Place]) -> None:
        """Remove those of these paths that are unchanged. The others become the user's."""
        ours = self.unchanged(paths)
        self._update({self._name(path): _BEGUN for path in ours})
        for path in ours:
            (remove_store if is_store(path) else remove)(path)
            self._remove_empty_folders(path)
        self._update({self._name(path): _NOTHING for path in paths})

    def _remove_empty_folders(self, removed: Place) -> None:
        if isinstance(removed, Path):
            with suppress(OSError):
                for folder in removed.parents[: self._name(removed).count("/")]:
                    folder.rmdir()

    def _is_free(self, entries: Mapping[str, str], path: Place, checksum: str) -> bool:
        return checksum in (_NOTHING, _EMPTY) or entries.get(self._name(path)) in (checksum, _BEGUN)

    def _name(self, path: Place) -> str:
        return name_below(self.root, path)

    def _checksums(self, paths: Iterable[Place]) -> dict[Place, str]:
        paths = list(paths)
        return dict(zip(paths, for_each(checksum_of, paths, at=self.root), strict=True))

    def _read(self) -> dict[str, str]:
        """A ledger that cannot be read vouches for nothing."""
        try:
            return dict(json.loads(read_file(self.file) or "{}"))
        except (ValueError, TypeError):
            return {}

    def _update(self, changes: Mapping[str, str]) -> None:
        if not changes:
            return
        before = self._read()
        after = {name: checksum for name, checksum in {**before, **changes}.items() if checksum != _NOTHING}
        if not after:
            remove(self.file)
        elif after != before:
            write_file(self.file, json.dumps(after, indent=0, sort_keys=True).encode())


def checksum_of(path: Place) -> str:
    """Give the SHA-256 of a file, or of a store's metadata."""
    if is_store(path):
        if metadata := read_file(path / METADATA):
            return hashlib.sha256(metadata).hexdigest()
        return _UNKNOWN if holds_arrays(path) or path.is_file() else _NOTHING
    if not isinstance(path, Path):
        content = read_file(path)
        return _NOTHING if content is None else hashlib.sha256(content).hexdigest()
    if not path.is_file():
        return _UNKNOWN if path.exists() or path.is_symlink() else _NOTHING
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def reject_users_files(paths: Collection[Place]) -> None:
    if paths:
        raise InputError(
            f"{listed(paths)}: not written by neurocohort, or changed since, and so not replaced. "
            "Rename or delete what is there, or choose another output."
        )
