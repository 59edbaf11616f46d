"""Writing a `missing` key."""

from collections.abc import Sequence

import numpy as np

from neurocohort.pipeline.inference.missing_codes import codes_by_column


def sure_codes(names: Sequence[str], values: np.ndarray) -> dict[str, list[float]]:
    """Give the codes in (subject, column) that cannot be values, by the column's name."""
    by_name: dict[str, list[float]] = {}
    for code, columns in sorted(codes_by_column(names, values).items()):
        for column in columns if code.is_sure else ():
            by_name.setdefault(names[column], []).append(int(code.value) if code.value.is_integer() else code.value)
    return by_name
