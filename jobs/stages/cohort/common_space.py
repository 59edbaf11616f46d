"""Bringing one subject's measures onto the cohort's grid."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from neurocohort.pipeline.spatial.coregistration import Coregistration
from neurocohort.pipeline.spatial.transform import Transform, pull
from neurocohort.pipeline.spatial.volume import Volume, smooth
from neurocohort.storage.grids import Grid, reorder


@dataclass(frozen=True)
class CommonSpace:
    shape: tuple[int, ...]
    affine: np.ndarray
    aligned: list[str]
    fwhm: float

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.affine)

    def bring(
        self, maps: Iterable[tuple[str, Volume, Coregistration | None]], transform: Transform | None
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Reorder aligned maps, and interpolate the others once, through the composed transform; then smooth."""
        points = transform.subject_points(self.shape, self.affine) if transform else None
        last, linked = None, np.empty(0)
        for measure, volume, link in maps:
            if measure in self.aligned:
                values = reorder(volume.data, Grid(volume.shape, volume.affine), self.grid)
            else:
                assert points is not None
                if link and link is not last:
                    last, linked = link, link(points)
                values = pull(volume, linked if link else points)
            known = np.isfinite(values)
            smoothed = smooth(Volume(np.where(known, values, 0), self.affine), self.fwhm).data
            yield measure, np.where(known, smoothed, np.nan)
