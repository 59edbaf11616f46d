"""The ways in which a run can end early that are no bug, each with its message and exit status."""

import errno
import os
import re
from typing import NamedTuple

from neurocohort.storage.errors import InputError

_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS)
_SECRET_NAME = re.compile("SECRET|TOKEN|PASSWORD|ACCESS_KEY|API_KEY|ACCOUNT_KEY|CONNECTION_STRING")
_SHORTEST_SECRET = 8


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
    if isinstance(error, OSError) and error.errno in _OF_THE_DISK:
        return Ending(f"{error.filename or 'The output'}: {error.strerror}. Finished work is kept.", 1)
    # s3fs gives a refusal without a number, and passes on botocore's errors of the network.
    if isinstance(error, PermissionError) or type(error).__module__.startswith("botocore."):
        return Ending(f"The object store failed: {error}. Finished work is kept.", 1)
    return None


def without_secrets(text: str) -> str:
    """A server's or a job's error can repeat what it was given."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and _SECRET_NAME.search(name.upper()):
            text = text.replace(value, f"<{name}>")
    return text
