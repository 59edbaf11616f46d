"""Spherical harmonics of one shell's signal, and the two measures that Rathi et al. (2010) take from them."""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.diffusion.design import count_directions, shell_volumes
from neurocohort.pipeline.diffusion.signal import relative_signal
from neurocohort.pipeline.errors import DataError

HIGHEST_ORDER = 8

# Evenly spread directions stay well under this. Beyond it, the coefficients' norm would mostly be amplified noise.
_WORST_CONDITION = 20
_BLOCK_VOXELS = 2**14


class Harmonics(NamedTuple):
    shell: int  # its rounded b-value
    volumes: np.ndarray  # (gradient,), those of the shell
    order: int
    basis: np.ndarray  # (volume, coefficient)

    @classmethod
    def of(
        cls, bval: np.ndarray, bvec: np.ndarray, *, shell: float | None = None, order: int | None = None
    ) -> "Harmonics":
        """By default take the shell with the most directions, and the highest even order that they support."""
        shells = shell_volumes(bval)
        counts = {b: count_directions(bvec[volumes]) for b, volumes in shells.items()}
        chosen = max(counts, key=counts.__getitem__) if shell is None else min(shells, key=lambda b: abs(b - shell))
        if shell is not None and abs(chosen - shell) > 0.1 * shell:
            raise DataError(f"has no shell at b = {shell:g}; it has {', '.join(map(str, shells))}.")
        for each in [order] if order else range(HIGHEST_ORDER, 0, -2):
            if (needed := (each + 1) * (each + 2) // 2) <= counts[chosen]:
                basis = _basis(bvec[shells[chosen]], each)
                if np.linalg.cond(basis) < _WORST_CONDITION:
                    return cls(chosen, shells[chosen], each, basis)
        raise DataError(
            f"has {counts[chosen]} distinct gradient directions at b = {chosen}, and harmonics of order {each} need "
            f"{needed} that are spread evenly."
        )

    def coefficients(self, signal: np.ndarray) -> np.ndarray:
        """Fit (voxel, volume) by least squares."""
        return signal @ np.linalg.pinv(self.basis).T

    def measures(self, dwi: np.ndarray, mask: np.ndarray, bval: np.ndarray) -> dict[str, np.ndarray]:
        """Give `gfa`, the fitted signal's SD over its root mean square, and `gn`, the coefficients' norm."""
        inside, signal = relative_signal(dwi, mask, bval, self.volumes)
        found = np.zeros((2, len(signal)), np.float32)
        for start in range(0, len(signal), _BLOCK_VOXELS):
            block = slice(start, start + _BLOCK_VOXELS)
            coefficients = self.coefficients(signal[block])
            fitted = coefficients @ self.basis.T
            found[0, block] = fitted.std(axis=1, ddof=1) / np.sqrt((fitted**2).mean(axis=1) + 1e-300)
            found[1, block] = np.linalg.norm(coefficients, axis=1)
        maps = np.zeros((2, *mask.shape), np.float32)
        maps[:, inside] = found
        return {"gfa": maps[0], "gn": maps[1]}


def _basis(directions: np.ndarray, order: int) -> np.ndarray:
    from dipy.reconst.shm import real_sh_descoteaux

    x, y, z = directions.T
    return real_sh_descoteaux(order, np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x), legacy=False)[0]
