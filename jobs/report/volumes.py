"""Brain maps that can be scrolled: their voxels, packed for the report's script."""

import base64
import zlib
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib import colormaps
from scipy import ndimage

from neurocohort.jobs.report.parts import Scroller
from neurocohort.storage.grids import Grid, canonical, reorder

_MOST_VOXELS = 700_000
_MARGIN_MM = 10


def scrollers(result: xr.Dataset, maps: Mapping[str, np.ndarray], caption: str) -> list[Scroller]:
    """Give one for the maps that show anything, unless the image is a single slice."""
    maps = {name: values for name, values in maps.items() if np.any(values)}
    own = Grid(result["mask"].shape, np.array(result.attrs["affine"]))
    if not maps or min(own.shape) == 1:
        return []
    grid = canonical(own)
    sizes, mask = np.linalg.norm(grid.affine[:3, :3], axis=0), reorder(result["mask"].values, own, grid)
    sides = zip(ndimage.find_objects(mask.astype(np.uint8))[0], (_MARGIN_MM / sizes).astype(int).tolist(), strict=True)
    box = tuple(slice(max(side.start - pad, 0), side.stop + pad) for side, pad in sides)
    step = int(np.ceil((mask[box].size / _MOST_VOXELS) ** (1 / 3)))

    def shown(values: np.ndarray) -> np.ndarray:
        """In a coarser view, each block shows its strongest voxel."""
        values = np.nan_to_num(reorder(values, own, grid)[box])
        high, low = ndimage.maximum_filter(values, step), ndimage.minimum_filter(values, step)
        return np.where(high >= -low, high, low)[::step, ::step, ::step]

    background, peaks = shown(result["background"].values), [float(np.abs(each).max()) for each in maps.values()]
    darkest, brightest = np.quantile(background, [0.005, 0.999])
    layers = [(255 * (background - darkest) / (brightest - darkest or 1)).clip(0, 255)]
    layers += [128 + np.round(127 * shown(each) / peak) for each, peak in zip(maps.values(), peaks, strict=True)]
    to_box = np.diag([step, step, step, 1.0])
    to_box[:3, 3] = [side.start for side in box]
    data = {
        "shape": background.shape,
        "sizes": sizes.tolist(),
        "affine": (grid.affine @ to_box).tolist(),
        "peaks": peaks,
        "palette": colormaps["RdBu_r"](np.linspace(0, 1, 256), bytes=True)[:, :3].ravel().tolist(),
        "voxels": base64.b64encode(zlib.compress(np.array(layers).astype(np.uint8).tobytes(), 3)).decode(),
    }
    return [Scroller(caption, list(maps), data)]
