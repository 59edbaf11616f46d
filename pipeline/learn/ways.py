"""How a classifier gets at its training sets. It follows from the study alone, and `check` has to know it too."""

from typing import Literal, NamedTuple

# Above this many subjects, nothing finds all components unless the method itself needs them.
LARGE_COHORT = 1000
# Above this many, a study keeps the Gram matrix in tiles, and no worker has to hold it.
MOST_HELD = 6000

MOST_AUTO_COMPONENTS = 100

_FEW_FEATURES, _MOST_TALL_VALUES = 256, 2**25
_SUBJECTS_A_COMPONENT = 8

# tall: by the features' covariance. own: by a Gram matrix for each training set. The others share one Gram matrix,
# and decompose a block of it, iterate on its products, or read ridge's scores off its inverses.
Way = Literal["tall", "own", "decomposed", "iterated", "inverted"]


class Task(NamedTuple):
    subjects: int
    features: int
    components: int | Literal["all", "ridge"]
    changes_features: bool = False  # in each training set, by imputing, ComBat or standardising
    is_weighted: bool = False

    @property
    def way(self) -> Way:
        n, p = self.subjects, self.features
        shares_no_matrix = self.changes_features or self.components == "all" or not is_held(n)
        if 2 * p <= n and n * p <= _MOST_TALL_VALUES and (p <= _FEW_FEATURES or shares_no_matrix):
            return "tall"
        if self.changes_features:
            return "own"
        if not is_large(n) or self.components == "all":
            return "decomposed"
        if self.components == "ridge":
            return "inverted" if is_held(n) and not self.is_weighted else "iterated"
        return "iterated" if self.components * _SUBJECTS_A_COMPONENT <= n else "decomposed"


def is_large(subjects: int) -> bool:
    return subjects > LARGE_COHORT


def is_held(subjects: int) -> bool:
    return subjects <= MOST_HELD
