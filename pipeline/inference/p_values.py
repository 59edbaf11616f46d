"""From a statistic and its null distribution to p."""

import numpy as np

# A permutation that only swaps like with like gives the observed statistic again, but for single-precision rounding.
TIE = 1 - 1e-5

ALPHA = 0.05

# The draws' absolute statistics are counted in bins with these edges. Fewer draws say too little of the tails.
EDGES, FEWEST_TO_POOL = np.arange(1025) / 32, 19


def binned(size: np.ndarray) -> np.ndarray:
    return np.bincount((size.ravel().clip(max=EDGES[-1]) / EDGES[1]).astype(int), minlength=len(EDGES))


def permutation_p(observed: float, null: np.ndarray) -> float:
    return float((1 + (null >= observed - 1e-12).sum()) / (1 + len(null)))


def wider_null(null: np.ndarray) -> np.ndarray:
    """Turn (draw, scheme, ...) into (draw, ...), against which any p is the largest of the schemes' p."""
    return null[:, 0] if null.shape[1] == 1 else np.sort(null, axis=0).max(axis=1)


def familywise_p(statistic: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Hold absolute values to the largest of each permutation. NaN without permutations."""
    if not len(null):
        return np.full(np.shape(statistic), np.nan)
    hits = len(null) - np.sort(null).searchsorted(np.abs(statistic) * TIE)
    return (1 + hits) / (1 + len(null))


def fdr_p(p: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Adjust by Benjamini and Hochberg (1995), over the voxels that vary."""
    from scipy.stats import false_discovery_control

    adjusted = np.ones(p.shape)
    adjusted[varies] = false_discovery_control(p[varies])
    return adjusted
