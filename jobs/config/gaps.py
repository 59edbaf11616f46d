"""The gaps that `init` leaves in a study file, where only the user knows the answer."""

from typing import Any

GAP = "FILL_IN"


def gaps_in(settings: Any, keys: tuple[str, ...] = ()) -> list[str]:
    """Give the keys that still hold a gap, such as `group.patient`."""
    if isinstance(settings, dict):
        return [gap for key, value in settings.items() for gap in gaps_in(value, (*keys, str(key)))]
    return [".".join(keys)] if settings == GAP or (isinstance(settings, list) and GAP in settings) else []
