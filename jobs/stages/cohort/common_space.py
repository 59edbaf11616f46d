"""Bringing one subject's measures onto the cohort's grid."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from neurocohort.jobs.config.inputs import Space
from neurocohort.pipeline.spatial.coregistration import Coregistration
from neurocohort.pipeline.spatial.field_of_view import FieldOfView, view_of
from neurocohort.pipeline.spatial.holes import has_value, without_gaps
from neurocohort.pipeline.spatial.skeleton import Skeleton
from neurocohort.pipeline.spatial.transform import Transform, pull
from neurocohort.pipeline.spatial.volume import Volume, smooth, smooth_within
from neurocohort.storage.grids import Grid, reorder
from neurocohort.storage.stores.keys import key_of

# Of a kernel's weight on values. With more beyond a cut, a smoothed value is not comparable with a whole scan's.
_MOST_WEIGHT_CUT = 0.005

# Each measure's name, and its values.
Brought = Iterator[tuple[str, np.ndarray]]


@dataclass(frozen=True)
class CommonSpace:
    shape: tuple[int, ...]
    affine: np.ndarray
    aligned: list[str]
    settings: Space

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.affine)

    def bring(
        self,
        maps: Iterable[tuple[str, Volume, Coregistration | None]],
        transform: Transform | None,
        usual: Mapping[str, np.ndarray] | None = None,
        rims_mm: Mapping[str, float] | None = None,
    ) -> Brought:
        """Reorder aligned maps, and interpolate the others once, through the composed transform; then smooth.

        The voxels that were not scanned are NaN, and so are those that smoothing would average from one side alone.
        So are an aligned map's zeros among its ``usual`` voxels, if those are given, and the rim of its holes.
        """
        points = transform.subject_points(self.shape, self.affine) if transform else None
        last, linked, outlines = None, np.empty(0), dict[str, FieldOfView]()
        for measure, volume, link in maps:
            if measure in self.aligned:
                values = reorder(volume.data, Grid(volume.shape, volume.affine), self.grid)
                cut = np.zeros(self.shape, dtype=bool)
                if usual and measure in usual:
                    voxel_sizes, rim_mm = Volume(values, self.affine).voxel_sizes, (rims_mm or {}).get(measure, 0)
                    values, cut = without_gaps(values, usual[measure], voxel_sizes, rim_mm)
            else:
                assert points is not None
                if link and link is not last:
                    last, linked = link, link(points)
                # The measures of one scan have one outline.
                if (key := key_of(np.nan_to_num(volume.data) != 0, volume.affine)) not in outlines:
                    outlines[key] = view_of(volume, self.settings)
                own, view = linked if link else points, outlines[key]
                values, cut = pull(volume, own, view, even=self.settings.is_even), ~view.holds(own)
            yield measure, self._smoothed(values, cut)

    def _smoothed(self, values: np.ndarray, cut: np.ndarray) -> np.ndarray:
        """``cut`` marks what was not scanned. Other NaN may be background."""
        known, fwhm = np.isfinite(values), self.settings.smooth
        if not fwhm and known.all():
            return values
        weighed = ~cut & known if self.settings.unscanned == "missing" else ~cut
        smoothed = smooth_within(Volume(np.where(known, values, 0), self.affine), weighed, fwhm).data
        if fwhm and cut.any():
            # Outside the brain little of the kernel has any value, so there a far smaller part of it matters.
            of_cut = smooth(Volume(cut.astype(np.float32), self.affine), fwhm).data
            of_values = smooth(Volume(has_value(values).astype(np.float32), self.affine), fwhm).data
            known &= of_cut <= _MOST_WEIGHT_CUT * of_values
        return np.where(known, smoothed, np.nan)

    def project(self, brought: Brought, skeleton: Skeleton) -> Brought:
        """The first measure has to be FA. All are taken from the voxels that it chooses, and are 0 off the skeleton."""
        sources = None
        for measure, values in brought:
            sources = skeleton.sources(Volume(values, self.affine)) if sources is None else sources
            yield measure, skeleton.project(values, sources)
