"""Paths in a folder or in an object store, and the operations in which the two differ."""

import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, TypeVar

import fsspec
from upath import UPath

from neurocohort.storage.errors import InputError

Place: TypeAlias = Path | UPath
T = TypeVar("T")
R = TypeVar("R")

_REQUESTS = 16
# Of a request to S3 that fails for a passing reason. The pauses are random and double up to 20 s: a minute in all.
_ATTEMPTS = 10
_CONDITIONAL_ATTEMPTS = 4
_CONFLICT_SECONDS = 0.2
_URL = re.compile(r"[a-z][a-z0-9+]*://[^/@:?#*\[]+(?:/(?:(?!::)[^?#*\[])*)?")


def as_path(text: str, base: Path) -> Path:
    return base / os.path.expanduser(text)  # noqa: PTH111 (pathlib's raises on an unknown user)


def as_place(where: str | os.PathLike[str] | UPath, base: Path = Path(), *, attempts: int = _ATTEMPTS) -> Place:
    """Give a URL, or a path from ``base``."""
    text = os.fspath(where) if isinstance(where, os.PathLike) else str(where)
    if "://" not in (text := text.removeprefix("file://")):
        return as_path(text, base)
    protocol = text.partition("://")[0]
    if not _URL.fullmatch(text):
        # The text is not repeated, as it may hold a password.
        raise InputError(
            "A URL has the form s3://bucket/folder, without a login, a port, `?`, `#`, `*` or `[`. "
            "Credentials and the server's address come from the environment."
        )
    try:
        fsspec.get_filesystem_class(protocol)
        # Other processes write here too, so no listing stays true.
        return UPath(text.rstrip("/"), use_listings_cache=False, **_retries(protocol, attempts))
    except (ImportError, ValueError) as error:
        hint = "Install neurocohort with its extra `s3`." if protocol == "s3" else str(error)
        raise InputError(f"{protocol}:// cannot be opened. {hint}") from None


def _retries(protocol: str, attempts: int) -> dict[str, Any]:
    if protocol not in ("s3", "s3a"):
        return {}
    # The AWS tools' own variables come first.
    ours = {"AWS_RETRY_MODE": ("mode", "standard"), "AWS_MAX_ATTEMPTS": ("total_max_attempts", attempts)}
    return {"config_kwargs": {"retries": dict(pair for name, pair in ours.items() if name not in os.environ)}}


def write_file(path: Place, content: bytes) -> None:
    """Replace a file whole, or leave it as it was."""
    if not isinstance(path, Path):
        path.fs.pipe_file(path.path, content)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def create_file(path: Place, content: bytes) -> None:
    """Raise ``FileExistsError`` for all but one of those who try."""
    if not isinstance(path, Path):
        _create_object(path, content)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(exist_ok=False)
    try:
        path.write_bytes(content)
    except OSError:
        path.unlink()
        raise


def _create_object(path: UPath, content: bytes) -> None:
    """S3 answers 412 if the object exists, and 409 while another write of it is under way, which may yet fail."""
    for attempt in range(_CONDITIONAL_ATTEMPTS):
        time.sleep(attempt * _CONFLICT_SECONDS)
        try:
            path.fs.pipe_file(path.path, content, mode="create")
        except OSError as error:
            response = getattr(error.__cause__, "response", None) or {}
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            if not isinstance(error, FileExistsError) and status not in (409, 412):
                raise
        else:
            return
        existing = read_file(path)
        # The answer to a first attempt may have been lost.
        if existing == content:
            return
        if existing is not None:
            raise FileExistsError(errno.EEXIST, "File exists", str(path))
    raise InputError(
        f"The object store keeps rejecting a conditional write of {path} (HTTP {status}), though that does not exist. "
        "A run needs such writes, with If-None-Match, to hold its output. Use a store that has them, or a folder."
    )


def read_file(path: Place) -> bytes | None:
    try:
        if not isinstance(path, Path):
            return path.fs.cat_file(path.path)
        with open_fresh(path) as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None


def open_fresh(path: Path) -> BinaryIO:
    """Open a file that another machine may have just written."""
    try:
        return path.open("rb")
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
    refresh(path)
    return path.open("rb")


def refresh(path: Place) -> None:
    """Have NFS look again for a path. It remembers for a minute that a name was absent, unless its folder is opened."""
    for folder in path.parents if isinstance(path, Path) else ():
        with suppress(OSError), os.scandir(folder):
            return


def names_in(folder: Place) -> list[str]:
    """Give the sorted names in a folder; none if it is absent."""
    try:
        found = folder.iterdir() if isinstance(folder, Path) else folder.fs.ls(folder.path, detail=False)
        return sorted(Path(each).name for each in found)
    except (FileNotFoundError, NotADirectoryError):
        return []


def name_below(folder: Place, path: Place) -> str:
    """Give the name of a path relative to a folder that holds it."""
    return "/".join(path.parts[len(folder.parts) :])


def files_below(folder: Place) -> list[str]:
    """Give the relative names of all files in a folder and its folders."""
    if isinstance(folder, Path):
        # Unlike `rglob`, it passes over a folder that goes, or that NFS still hides.
        files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
        return [file.relative_to(folder).as_posix() for file in files]
    found: list[str] = folder.fs.find(folder.path)
    return [name.removeprefix(folder.path + "/") for name in found if name != folder.path]


def copy_files(copies: Mapping[Place, Place]) -> None:
    """Copy to each key from its value, by a link or inside the object store, so that no data passes through here."""
    for _ in for_each(lambda target: _copy(copies[target], target), copies, at=next(iter(copies), Path())):
        pass


def _copy(source: Place, target: Place) -> None:
    if isinstance(source, Path) and isinstance(target, Path):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        try:
            os.link(source, target)
        except OSError:
            shutil.copyfile(source, target)
    else:
        assert isinstance(source, UPath)
        assert isinstance(target, UPath)
        source.fs.cp_file(source.path, target.path)


def remove(path: Place) -> None:
    """Remove a file or a folder, if it is there."""
    with suppress(FileNotFoundError):
        if not isinstance(path, Path):
            if found := path.fs.find(path.path):
                path.fs.rm(found)
        elif path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def keep_only(folder: Place, names: Iterable[str]) -> None:
    for name in set(names_in(folder)).difference(names):
        remove(folder / name)


def for_each(work: Callable[[T], R], items: Iterable[T], *, at: Place) -> Iterator[R]:
    """Map in order. In an object store many run at once, as each mostly waits."""
    if isinstance(at, Path):
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(_REQUESTS)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
