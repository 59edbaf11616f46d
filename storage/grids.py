"""Comparing voxel grids, whatever the order and direction of their axes."""

from itertools import product
from typing import NamedTuple

import numpy as np
from nibabel import orientations

# Headers hold single precision, and some formats keep a rotation as a quaternion.
_TOLERANCE_VOXELS = 0.01


class Grid(NamedTuple):
    shape: tuple[int, ...]
    affine: np.ndarray  # voxel index to RAS+ mm

    def describe(self) -> str:
        sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        return (
            f"{' x '.join(map(str, self.shape))} voxels of {' x '.join(f'{size:.4g}' for size in sizes)} mm, "
            f"the first at ({', '.join(f'{value:.5g}' for value in self.affine[:3, 3])})"
        )

    def equals(self, other: "Grid") -> bool:
        if tuple(self.shape) != tuple(other.shape):
            return False
        corners = np.array([(*corner, 1) for corner in product(*[(0, max(n - 1, 1)) for n in self.shape])]).T
        moved = np.linalg.solve(self.affine, other.affine @ corners)
        return bool(np.abs(moved - corners).max() < _TOLERANCE_VOXELS)

    def holds_same_voxels(self, other: "Grid") -> bool:
        """Whether the two differ by no more than swapped or reversed axes."""
        return self.in_order_of(other).equals(other)

    def in_order_of(self, other: "Grid") -> "Grid":
        """Give the same voxels on the axes that run most nearly as those of ``other``."""
        return _turned(self, _turn(self, other))


def canonical(grid: Grid) -> Grid:
    """Give the same voxels on the axes that run most nearly to the right, the front and the top."""
    return _turned(grid, orientations.io_orientation(grid.affine))


def _turned(grid: Grid, turn: np.ndarray) -> Grid:
    shape = tuple(int(n) for n in np.array(grid.shape)[np.argsort(turn[:, 0])])
    return Grid(shape, grid.affine @ orientations.inv_ornt_aff(turn, grid.shape))


def reorder(data: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Swap and reverse the axes of ``data`` to those of ``target``, which holds the same voxels."""
    if np.array_equal(source.affine, target.affine):
        return data
    return orientations.apply_orientation(data, _turn(source, target))


def _turn(source: Grid, target: Grid) -> np.ndarray:
    return orientations.io_orientation(np.linalg.solve(target.affine, source.affine))
