"""The errors for data that a method cannot work on, and how they are worded."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

# A note on one scan that ends so is shown as a warning.
IN_DOUBT = "Its measures may be wrong."


class DataError(ValueError):
    """A ``ValueError`` for data or options that cannot support what was asked."""

    # Its text goes on from whose data it is, which the caller knows and adds: "has no signal".


class CohortError(DataError):
    """One or more problems with a cohort or the options of its analysis, each told whole."""

    def __str__(self) -> str:
        return "\n".join(self.args)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, counting those past the first ``most``."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def nearest_hint(word: str, known: Sequence[str]) -> str:
    """Suggest the known word nearest to a mistyped one, or else list them."""
    from difflib import get_close_matches

    by_case = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), by_case, n=1)
    return f"Did you mean `{by_case[close[0]]}`?" if close else f"Known: {listed(known, 20) or 'none'}."


def outcome_of(work: Callable[..., T], *arguments: Any) -> T | CohortError:
    """Hand back a problem in one subject's data as a value, so that the others' tasks go on."""
    try:
        return work(*arguments)
    except DataError as error:
        return error if isinstance(error, CohortError) else CohortError(f"the scan {error}")
