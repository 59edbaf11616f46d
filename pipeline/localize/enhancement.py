"""Threshold-free cluster enhancement (Smith and Nichols 2009) of a t map."""

import numpy as np
from scipy.special import ndtri

from neurocohort.pipeline.inference.linear_model import tail
from neurocohort.pipeline.localize.neighbours import Neighbours


class Enhancer:
    """Integrates extent to a power times height squared, exactly. As in MRtrix, the height is t's equivalent z."""

    def __init__(
        self, mask: np.ndarray, freedom: int, connectivity: int = 6, extent: float = 0.5, contrasts: int = 1
    ) -> None:
        """With several ``contrasts``, t is the root of F, and z is that with the same two-sided p."""
        self._adjacency = Neighbours(mask, connectivity).adjacency()
        self.voxels, self._freedom, self._extent = self._adjacency.shape[0], freedom, extent
        # z is nearly u = sqrt(df log(1 + t²/df)). A table of their ratio spares each voxel the t distribution.
        self._u = np.geomspace(0.01, min(35 / contrasts**0.5, 6 * freedom**0.5), 512)
        self._ratio = -ndtri(tail(np.sqrt(freedom * np.expm1(self._u**2 / freedom)), freedom, contrasts) / 2) / self._u

    def z(self, t: np.ndarray) -> np.ndarray:
        u = np.sqrt(self._freedom * np.log1p(t**2 / self._freedom))
        return np.copysign(u * np.interp(u, self._u, self._ratio), t)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Enhance both signs of (voxel,), and keep them."""
        from tfce import tfce

        return tfce(self.z(t), adjacency=self._adjacency, E=self._extent, H=2)

    def of_measures(self, t: np.ndarray) -> np.ndarray:
        """Enhance the maps of several measures, which lie side by side in one axis."""
        return np.concatenate([self(one_map) for one_map in t.astype(np.float32).reshape(-1, self.voxels)])

    def largest(self, t: np.ndarray) -> float:
        return float(np.abs(self.of_measures(t)).max())
