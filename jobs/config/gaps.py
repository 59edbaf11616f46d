"""The gaps that `init` leaves in a study file, where only the user knows the answer."""

from typing import Any

GAP = "FILL_IN"


def gaps_in(settings: Any, keys: tuple[str, ...] = ()) -> list[str]:
    """Give the keys that still hold a gap, such as `group.patient`."""
    if isinstance(settings, dict):
        return [gap for key, value in settings.items() for gap in gaps_in(value, (*keys, str(key)))]
    values = settings if isinstance(settings, list) else [settings]
    return [".".join(keys)] if any(isinstance(value, str) and value.endswith(GAP) for value in values) else []
