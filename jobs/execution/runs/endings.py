"""The ways in which a run can end early that are no bug, each with its message and exit status."""

import errno
import os
import re
from typing import NamedTuple

from neurocohort.storage.errors import InputError

_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS)
_OF_OBJECT_STORES = "botocore.", "aiobotocore.", "aiohttp.", "fsspec.exceptions"
_SECRET_NAME = re.compile("SECRET|TOKEN|PASSWORD|ACCESS_KEY|API_KEY|ACCOUNT_KEY|CONNECTION_STRING")
_SHORTEST_SECRET = 8
# An answer to a HEAD request has no text, so there a bare 400 or 403 is all that tells of the credentials.
_TROUBLES = (
    ("expired", "The credentials have expired: renew them, and run the study again."),
    (r"SlowDown|request rate|Throttl|\(503\)", "It stayed too busy for every retry: use fewer workers."),
    ("timeout|timed out|connect|closed", "It did not answer any retry: check the network and the server's address."),
    (r"Permission|credentials|Bad Request|\(400\)", "Check that the credentials are there, in date, and allow this."),
)


class SchedulerLostError(Exception):
    """The Dask scheduler died, or can no longer be reached."""


class Ending(NamedTuple):
    message: str
    status: int


def ending_of(error: BaseException) -> Ending | None:
    if isinstance(error, InputError):
        return Ending(str(error), 2)
    if isinstance(error, KeyboardInterrupt):
        return Ending("Interrupted. Finished work is kept, and the same command goes on from there.", 130)
    if isinstance(error, MemoryError):
        return Ending(f"Out of memory: {error} Finished work is kept.", 1)
    if isinstance(error, SchedulerLostError):
        return Ending(f"{error} Start it again, and then the same command. Finished work is kept.", 1)
    if _is_of_the_object_store(error):
        return Ending(f"The object store failed: {_object_store_trouble(error)} Finished work is kept.", 1)
    if isinstance(error, OSError) and (error.errno in _OF_THE_DISK or isinstance(error, PermissionError)):
        hint = " A quota may count files (inodes) as well as bytes." if error.errno == errno.EDQUOT else ""
        return Ending(f"{error.filename or 'The output'}: {error.strerror or error}.{hint} Finished work is kept.", 1)
    return None


def _is_of_the_object_store(error: BaseException) -> bool:
    """s3fs turns the server's answers into Python's own exceptions. Their cause tells, from a worker too."""
    return any(type(each).__module__.startswith(_OF_OBJECT_STORES) for each in (error, error.__cause__))


def _object_store_trouble(error: BaseException) -> str:
    told = str(getattr(error, "strerror", None) or error).removesuffix(".") or type(error).__name__
    known = f"{type(error).__name__} {error} {error.__cause__ or ''}"
    return next(
        (f"{told}. {advice}" for sign, advice in _TROUBLES if re.search(sign, known, re.IGNORECASE)), f"{told}."
    )


def without_secrets(text: str) -> str:
    """A server's or a job's error can repeat what it was given."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and _SECRET_NAME.search(name.upper()):
            text = text.replace(value, f"<{name}>")
    return text
