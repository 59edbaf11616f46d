"""What ``shave`` and ``prune`` share: a held-out error with its interval, and whether it beats chance."""

from typing import Any

import numpy as np

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.parts.cross_validation import SPLIT_VARIABLES
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.learn.metrics import error_interval, mean_and_sd
from neurocohort.pipeline.learn.splits import Splits

VARIABLES = {
    "held_out": SPLIT_VARIABLES["held_out"],
    "final_components": ("", "Number of principal components in the model of all subjects"),
}


def interval_of(error: float, design: Design, splits: Splits) -> np.ndarray:
    scored = splits.held_out.any(axis=0)
    return error_interval(error, design.unit[scored], design.patient[scored])


def beats_chance(p: float, design: Design) -> bool:
    """Tell whether the permutation test passed, or had too few permutations to object."""
    fewest = min(1 + design.requirements.permutations, design.exchangeability.count_distinct())
    return bool(p < ALPHA or 1 / fewest >= ALPHA)


def of_splits(splits: Splits, score: np.ndarray, interval: np.ndarray) -> dict[str, Any]:
    return {
        "held_out": (("split", "subject"), splits.held_out),
        "score": (("split", "subject"), score),
        "bound": ["low", "high"],
        "error_interval": ("bound", interval),
    }


def sd_over_repeats(errors: np.ndarray, splits: Splits) -> np.ndarray:
    """Give the SD of a curve (split, point) between the repeats of cross-validation."""
    starts = np.flatnonzero(np.diff(splits.repeat, prepend=-1))
    return mean_and_sd(np.add.reduceat(errors, starts) / np.bincount(splits.repeat)[:, None], axis=0)[1]
