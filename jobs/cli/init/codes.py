"""Guessing a `missing` key."""

from collections.abc import Mapping

import numpy as np

from neurocohort.pipeline.inference.missing_codes import NO_VALUE, codes_by_column


def sure_codes(
    columns: Mapping[str, np.ndarray], *, has_other_columns: bool = False
) -> list[float] | dict[str, list[float]]:
    """Give the codes that cannot be values: as a list, or by column if one of them could be a value elsewhere.

    A study's list also holds for tables that are not among the ``columns``, so it ``has_other_columns``.
    """
    by_column = {}
    for name, values in columns.items():
        sure = sorted(code.value for code in codes_by_column([name], values[:, None]) if code.is_sure)
        if sure:
            by_column[name] = [int(code) if code.is_integer() else code for code in sure]
    codes = sorted(set().union(*by_column.values()))
    for code in codes:
        is_value_here = any(code in values and code not in by_column.get(name, ()) for name, values in columns.items())
        if is_value_here or (has_other_columns and code > NO_VALUE):
            return by_column
    return codes
